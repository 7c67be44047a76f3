from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from baselines.docs_tables.agreement import reference_cases
from mec_gym import load_scenario
from mec_gym.plots import paper
from mec_gym.plots.paper import SchemeComparison, write_figures


def test_the_figures_match_the_reference_rows_and_the_documented_findings():
    findings = write_figures(load_scenario("paper"), Path("out"))
    by_time, by_size = (np.genfromtxt(f"out/figure{n}.csv", delimiter=",", names=True) for n in (3, 4))
    matched = 0
    for block, _, _, energies_j in reference_cases()[:15]:
        rows = by_time[np.isclose(by_time["duration_s"], block.duration_s) & (block.task_bits == 2e4)]
        for row in [*rows, *by_size[(by_size["task_bits"] == block.task_bits) & (block.duration_s == 0.1)]]:
            assert {scheme: row[f"{scheme}_j"] for scheme in energies_j} == approx(energies_j, rel=3e-6)
            matched += 1
    assert matched >= 10
    assert by_size["local_j"] == approx(1e-16 * by_size["task_bits"] ** 3)
    assert findings == approx({"communication_wins_below_s": 0.0225, "local_over_joint_at_60_kbit": 2.41}, rel=3e-3)
    assert len(list(Path("out").glob("*.png"))) == len(list(Path("out").glob("*.pdf"))) == 4


def test_fading_moves_the_crossing():
    assert SchemeComparison(load_scenario("rayleigh")).findings()["communication_wins_below_s"] == approx(
        0.015, rel=0.1
    )


@pytest.mark.parametrize(("taken", "error"), [("out/capacity.pdf", FileExistsError), ("out", NotADirectoryError)])
def test_a_folder_that_cannot_take_the_figures_is_refused_before_any_is_computed(taken, error, monkeypatch):
    Path(taken).parent.mkdir(exist_ok=True)
    Path(taken).touch()
    monkeypatch.setattr(paper, "SchemeComparison", None)
    with pytest.raises(error):
        write_figures(load_scenario("paper"), Path("out"))
