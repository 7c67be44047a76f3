"""Run folders that versions 0.1, 0.2 and 0.3 wrote. Never regenerate them.

`runs.tar.xz` holds, for each case of `runs.json`, what `train(**arguments)` left when it finished and when it was
interrupted after its first checkpoint, less the picture. The scores are those that its version gave on two episodes.
"""

import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
import stable_baselines3 as sb3
import torch
from pytest import approx

from mec_gym import evaluate
from mec_gym.training import runs, train
from tests.plain_loop import noted

DATA = Path(__file__).parents[1] / "data" / "released"
CASES = {
    name: case | {"archive": folder / "runs.tar.xz"}
    for folder in (DATA, DATA / "0.2", DATA / "0.3")
    for name, case in json.loads((folder / "runs.json").read_text()).items()
}
# Some builds of torch draw other choices from a seed than the one that wrote the runs.
DRAWS = torch.multinomial(torch.ones(8, 5), 1, generator=torch.Generator().manual_seed(0)).ravel().tolist()
SAME_DRAWS = DRAWS == [2, 1, 1, 2, 2, 4, 3, 4]


@pytest.mark.filterwarnings("error::mec_gym.ScoreWarning")
@pytest.mark.parametrize("name", CASES)
def test_a_released_run_scores_loads_and_resumes(name, monkeypatch):
    monkeypatch.setattr(runs, "_VALIDATION_BLOCKS", 200)
    for slow in ("save_figure", "learning_curves", "_log_to_tensorboard"):
        monkeypatch.setattr(runs, slow, lambda *_: None)
    with tarfile.open(CASES[name]["archive"]) as archive:
        archive.extractall(filter="data")
    arguments, scores, folder = CASES[name]["arguments"], CASES[name]["scores"], Path("runs", name)
    where = {key: value for key, value in arguments.items() if key not in ("algorithm", "steps", "recipe")}

    def score(policy, **more):
        return evaluate(policy, episodes=2, **where, **more).score

    for state in ("finished", "interrupted"):
        with noted(state == "interrupted" and "The run is unfinished"):
            assert score(folder / state) == approx(scores[state], rel=1e-5)
    if (folder / "finished/model.zip").exists() and np.__version__ >= "2":  # NumPy 1 cannot read NumPy 2's pickles.
        model = getattr(sb3, arguments["algorithm"].upper()).load(folder / "finished/model.zip")
        assert score(model) == approx(scores["finished"], rel=1e-5)
        assert score(folder / "finished/model.zip", allow_pickle=True) == approx(scores["finished"], rel=1e-5)

    finished = (folder / "finished/run.json").read_text()
    for state in ("finished", "interrupted"):
        train(out=folder / state, resume=True, **arguments)
    assert (folder / "finished/run.json").read_text() == finished
    if name == "ppo-pairing" and not SAME_DRAWS:
        pytest.skip("It resumed, but with other random choices than the unbroken run.")
    # The resumed run ends where the unbroken one did, far nearer than to where it stood.
    assert abs(score(folder / "interrupted") - scores["finished"]) < 0.2 * abs(
        scores["interrupted"] - scores["finished"]
    )
