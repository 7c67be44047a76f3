"""What version 0.1 pickled, and the specs that it wrote. Never regenerate them.

Each environment was pickled in the middle of an episode. Beside it is what version 0.1 went on to return.
"""

import json
import lzma
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from pytest import approx

from mec_gym import System, evaluate, load_scenario, sample_blocks, solve

DATA = Path(__file__).parent / "data" / "released"
STORED = pickle.loads(lzma.decompress((DATA / "pickles.xz").read_bytes()))
same_numpy = pytest.mark.skipif(np.__version__ < "2", reason="NumPy 1 cannot read the generators that NumPy 2 pickled.")


def assert_keeps(new, old):
    if isinstance(old, dict):
        for key in old:
            assert_keeps(new[key], old[key])
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_keeps(*pair)
    else:
        assert new == (approx(old, rel=1e-5, abs=1e-6 * bool(old)) if isinstance(old, float) else old)


@same_numpy
@pytest.mark.parametrize("case", STORED["environments"], ids=lambda case: case["name"])
def test_an_environment_goes_on(case):
    env = pickle.loads(case["pickle"])
    for action, step in zip(case["actions"], case["steps"], strict=True):
        assert_keeps(env.step(action if isinstance(action, dict) else np.array(action)), step)
    assert_keeps(env.reset()[0], case["then"])
    assert 0 < evaluate("random", env, 1).score < 1


@same_numpy
@pytest.mark.parametrize("case", STORED["policies"], ids=lambda case: case["name"])
def test_a_policy_acts_as_it_did(case):
    assert pickle.loads(case["pickle"])(np.float32(case["observation"])) == approx(case["action"], abs=2e-5)


@same_numpy
def test_results_open_whole():
    values = {name: pickle.loads(data) for name, data in STORED["values"].items()}
    assert (values["system"], values["scenario"]) == (System(), load_scenario("mobile"))
    assert values["blocks"].table == approx(sample_blocks(2, seed=0).table)
    assert values["solution"].energy_j == approx(solve(values["blocks"], values["system"]).energy_j)
    report = values["report"]
    assert report.to_dict()["score"] == approx(evaluate("local", episodes=2).score)
    assert f"{report.score:.4f}" in str(report)
    values["leaderboard"].save(".")
    assert "mine" in Path("leaderboard.md").read_text()


@pytest.mark.parametrize("case", json.loads((DATA / "specs.json").read_text()), ids=range(7))
def test_a_spec_rebuilds_its_environment(case):
    assert gym.make(EnvSpec.from_json(case["json"])).reset(seed=5)[0] == approx(case["observation"], abs=1e-6)
