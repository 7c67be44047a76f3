import json
from pathlib import Path

import pytest
from typer.testing import CliRunner

from mec_gym.cli.main import app


def frontier(arguments):
    return CliRunner().invoke(app, f"frontier {arguments}", catch_exceptions=False).stdout


def test_a_higher_delay_price_gives_less_waiting_for_more_energy():
    arguments = "best=oracle greedy --only --prices 1e-8,1e-6 --episodes 10 --episode-blocks 100 --json"
    rows = {(row["policy"], row["value"]): row for row in json.loads(frontier(arguments))["rows"]}
    waits_s, energies_j = (
        [rows[point][key] for point in (("best", 1e-8), ("best", 1e-6), ("greedy", 1e-6))]
        for key in ("wait_s", "energy_j")
    )
    assert waits_s[0] > waits_s[1] > waits_s[2] == 0
    assert energies_j == sorted(energies_j)
    assert {path.name for path in Path("frontier").iterdir()} == {"frontier.csv", "frontier.pdf", "frontier.png"}
    with pytest.raises(FileExistsError):
        frontier(arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--prices cheap", "--prices takes numbers"),
        ("--prices -1", "delay_price.*-1"),
        ("--delay-price 1e-6", "Give --prices"),
        ("--env MecOffload-v0", "Choose from: MecQueue-v0"),
        ("--only", "nothing to draw"),
    ],
)
def test_wrong_flags(arguments, message):
    with pytest.raises(ValueError, match=message):
        frontier(arguments)
