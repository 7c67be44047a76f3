"""What can go wrong around any command."""

import signal
import sys
from pathlib import Path

import numpy as np
import pytest

from mec_gym.cli.main import main

WRITERS = [
    "solve --sample 9 --out file/a.npz",
    "evaluate --record file/a.csv",
    "trace gains.npy --out file/a.png",
    "render --out file/a.gif",
    "curve oracle --over task.bits --values 1e4,1e5 --out file/a",
    "sweep unread.toml --out file/a",
    *(f"{command} --out file/a" for command in ("benchmark", "dataset", "frontier", "paper", "train")),
]


@pytest.fixture
def ending(monkeypatch):
    """Run a command, and return its exit status or message."""

    def run(line):
        monkeypatch.setattr(sys, "argv", ["mec-gym", *line.split()])
        with pytest.raises(SystemExit) as caught:
            main()
        return caught.value.code

    monkeypatch.setattr("mec_gym.cli.main.USER_FOLDERS", [])
    before = signal.getsignal(signal.SIGTERM)
    yield run
    signal.signal(signal.SIGTERM, before)


@pytest.mark.parametrize("line", WRITERS)
def test_a_place_that_cannot_be_written_is_refused_before_the_work(line, ending, monkeypatch):
    if line.startswith("dataset"):
        pytest.importorskip("minari", reason="It needs NumPy 2.")
    Path("file").touch()
    np.save("gains.npy", np.full((9, 3), 1e-10))
    for work in ("core.Episodes.start", "scenarios.BlockSource.sample"):
        monkeypatch.setattr(f"mec_gym.{work}", lambda *_, **__: pytest.fail("The work began."))
    assert "file is a file, so it cannot hold" in ending(line)


def test_an_empty_file_is_not_taken_for_the_users_wish_to_stop(ending, monkeypatch):
    Path("empty.npy").touch()
    monkeypatch.setattr("mec_gym.solve", lambda *_: np.load("empty.npy"))
    assert ending("solve").startswith("Error: EOFError: No data left in file")


def test_a_terminated_command_leaves_no_half_written_file(ending, monkeypatch):
    def parts(source, count, seed):
        yield source.sample(3, seed)
        assert list(Path().iterdir())
        signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr("mec_gym.cli.solving.sample_in_parts", parts)
    assert ending("solve --sample 9 --out a.csv") == 128 + signal.SIGTERM
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    "line",
    [
        "evaluate quits:act --episodes 1",
        "evaluate script:act",
        "evaluate --env script:Mine-v0",
        "track quits:learn --steps 10 --seeds 1 --env MecBinary-v0 --episodes 1 --workers 0",
    ],
)
def test_an_exit_in_a_users_code_is_no_success(line, ending, monkeypatch, capsys):
    monkeypatch.syspath_prepend(Path.cwd())
    Path("script.py").write_text("raise SystemExit(0)")
    Path("quits.py").write_text("def act(*arguments):\n    raise SystemExit(0)\n\nlearn = act\n")
    message = ending(line)
    assert message.startswith("Error: ")
    printed = message + capsys.readouterr().err
    assert "sys.exit(0)" in printed
    assert "Interrupted" not in printed
