import logging
import os
import re
from pathlib import Path

import numpy as np
import pytest

from mec_gym import RegretInfo
from mec_gym.scoring.scored_episodes import episode_seed

PAGE = (Path(__file__).parents[2] / "docs" / "libraries.md").read_text(encoding="utf-8")
# Ray reads these when it is imported. It must not start, report usage, or look for its address on the network.
os.environ.update(RAY_ENABLE_AUTO_CONNECT="0", RAY_USAGE_STATS_ENABLED="0", RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0")
logging.getLogger("skrl").disabled = True  # It logs at exit, to a stream that pytest has closed.


@pytest.fixture(autouse=True)
def _stores_in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "minari"))


@pytest.fixture
def example():
    """Run the example under a heading of docs/libraries.md, and return its variables."""

    def run(heading):
        variables = {"__name__": "example"}
        np.random.seed(0)  # noqa: NPY002  Tianshou shuffles with it.
        exec(re.search(rf"\n## {heading}\n.*?```python\n(.*?)```", PAGE, re.DOTALL)[1], variables)
        return variables

    return run


@pytest.fixture
def agrees():
    """Check a report against a plain Gymnasium loop, in which `make_act()` plays an episode of `wrap(env)`."""

    def check(report, make_act, env, wrap=lambda env: env):
        env, cost_j, oracle_j = wrap(RegretInfo(env)), 0, 0
        for episode in range(report.episodes):
            act, observation, done = make_act(), env.reset(seed=episode_seed(report.seed, episode))[0], False
            while not done:
                observation, _, terminated, truncated, info = env.step(act(observation))
                cost_j, oracle_j = cost_j + info["cost_j"], oracle_j + info["oracle_cost_j"]
                done = terminated or truncated
        print(f"evaluate {report.score:.6f}, plain loop {oracle_j / cost_j:.6f}")
        assert report.score == pytest.approx(oracle_j / cost_j, rel=1e-4)

    return check
