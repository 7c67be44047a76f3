"""What versions 0.1, 0.2 and 0.3 pickled, and the specs that the first wrote. Never regenerate them.

Each environment was pickled in the middle of an episode. Beside it is what its version went on to return. The
`contents` of 0.3 are what its `values` held, as plain data.
"""

import importlib
import json
import lzma
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from pytest import approx

import mec_gym.training
from mec_gym import System, evaluate, load_scenario, sample_blocks, solve

DATA = Path(__file__).parent / "data" / "released"
# Of a report that is made anew: the time varies, and later versions may correct the interval and the notes.
VARYING = ("decision_time_s", "score_low", "score_high", "notes")
same_numpy = pytest.mark.skipif(np.__version__ < "2", reason="NumPy 1 cannot read the generators that NumPy 2 pickled.")


def read_samples(folder):
    packed = (folder / "pickles.xz").read_bytes()
    return pickle.loads(lzma.decompress(packed))


FIRST = read_samples(DATA)
SECOND = read_samples(DATA / "0.2")
THIRD = read_samples(DATA / "0.3")
ENVIRONMENTS = FIRST["environments"] + SECOND["environments"] + THIRD["environments"]
POLICIES = FIRST["policies"] + SECOND["policies"] + THIRD["policies"]


def third_value(name):
    return pickle.loads(THIRD["values"][name])


def assert_keeps(new, old, slack=1e-6):
    if isinstance(old, dict):
        for key in old:
            assert_keeps(new[key], old[key], slack)
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_keeps(*pair, slack)
    else:
        assert new == (approx(old, rel=1e-5, abs=slack * bool(old)) if isinstance(old, float) else old)


def assert_has_attributes(value, attributes):
    for name, old in attributes.items():
        new = getattr(value, name)
        if isinstance(old, dict) and not isinstance(new, dict):
            assert_has_attributes(new, old)
        else:
            assert_keeps(new, old, slack=0)


@same_numpy
@pytest.mark.parametrize("case", ENVIRONMENTS, ids=lambda case: case["name"])
def test_an_environment_goes_on(case):
    env = pickle.loads(case["pickle"])
    # This case holds single blocks' costs under a conic solver's plan, whose last digits depend on the processor.
    slack = 2e-5 if case["name"] == "0.3 cell-queue-regret" else 1e-6
    for action, step in zip(case["actions"], case["steps"], strict=True):
        assert_keeps(env.step(action if isinstance(action, dict) else np.array(action)), step, slack)
    assert_keeps(env.reset()[0], case["then"])
    assert 0 < evaluate("random", env, 1).score < 1


@same_numpy
@pytest.mark.parametrize("case", POLICIES, ids=lambda case: case["name"])
def test_a_policy_acts_as_it_did(case):
    assert pickle.loads(case["pickle"])(np.float32(case["observation"])) == approx(case["action"], abs=2e-5)


@same_numpy
@pytest.mark.parametrize("stored", [FIRST, SECOND, THIRD], ids=["0.1", "0.2", "0.3"])
def test_results_open_whole(stored):
    values = {name: pickle.loads(data) for name, data in stored["values"].items()}
    assert (values["system"], values["scenario"]) == (System(), load_scenario("mobile"))
    assert values["blocks"].table == approx(sample_blocks(2, seed=0).table)
    assert values["solution"].energy_j == approx(solve(values["blocks"], values["system"]).energy_j)
    report = values["report"]
    assert report.to_dict()["score"] == approx(evaluate("local", episodes=2).score)
    assert f"{report.score:.4f}" in str(report)
    values["leaderboard"].save(".")
    assert "mine" in Path("leaderboard.md").read_text()


@same_numpy
def test_what_the_second_release_added_opens_whole():
    values = {name: pickle.loads(data) for name, data in SECOND["values"].items()}
    for found in values["functions"]:
        assert found is getattr(mec_gym, found.__name__, None) or found is getattr(mec_gym.training, found.__name__)
    assert values["comparison"].difference == approx(mec_gym.compare("local", "computation", episodes=2).difference)
    assert values["cell"].cost_j == approx(mec_gym.solve_cell(sample_blocks(3), split="binary", late_price=1e-5).cost_j)
    assert values["drawn"].drawn(3) == load_scenario("systems-test").drawn(3)
    assert values["traced"] == mec_gym.Scenario(trace={"path": "t.csv", "unit": "db"})
    assert evaluate(values["physical"], episodes=1, episode_blocks=3).score == approx(1)
    assert values["adapter"].step(np.zeros((2, 7)))[1].shape == (2,)


@same_numpy
@pytest.mark.parametrize("case", THIRD["scored"], ids=lambda case: case["name"])
def test_a_scored_environment_ends_with_the_same_report(case):
    env = pickle.loads(case["pickle"])
    for action, old_step in zip(case["actions"], case["steps"], strict=True):
        assert not env.finished
        step = env.step(np.array(action))
        assert_keeps(step, old_step)
        _, _, terminated, truncated, _ = step
        if terminated or truncated:
            env.reset()
    assert env.finished
    old_report = {key: value for key, value in case["report"].items() if key not in VARYING}
    assert_keeps(env.report("mine").to_dict(), old_report)


@same_numpy
@pytest.mark.parametrize(
    "name", ["report", "cell queue report", "imperfect report", "comparison", "leaderboard", "unlike users"]
)
def test_a_value_gives_the_same_dict(name):
    old = THIRD["contents"][name]
    new = third_value(name).to_dict()
    assert new["version"] >= old["version"]
    assert_keeps(new, old | {"version": new["version"]}, slack=0)


@same_numpy
@pytest.mark.parametrize(
    "name", ["learner", "cell queue solution", "imperfect solution", "state", "costs", "optimum", "task"]
)
def test_a_value_has_the_same_attributes(name):
    assert_has_attributes(third_value(name), THIRD["contents"][name])


@same_numpy
@pytest.mark.parametrize("name", ["report", "cell queue report", "imperfect report"])
def test_a_report_still_prints_and_compares(name):
    report = third_value(name)
    score_text = f"{THIRD['contents'][name]['score']:.4f}"
    assert score_text in str(report)
    assert score_text in report.latex_row()
    assert mec_gym.compare(report, report).difference == 0


@same_numpy
def test_what_the_third_release_added_still_works():
    contents = THIRD["contents"]
    assert "local is worse than computation" in str(third_value("comparison"))

    learner = third_value("learner")
    old_scores = [run["score"] for run in contents["learner"]["runs"]]
    assert learner.table["score"].tolist() == old_scores
    assert learner.low < learner.score < learner.high

    scenario = third_value("unlike users")
    assert scenario == load_scenario(contents["unlike users"])
    assert gym.make("MecCell-v0", scenario=scenario).action_space.shape == (3,)

    state = third_value("state")
    assert state[1:].block.task_bits.tolist() == contents["state"]["task_bits"][1:]

    costs = third_value("costs")
    costs.add_energy(1.0)
    assert costs.cost_j - 1.0 == approx(contents["costs"]["cost_j"])

    task = third_value("task")
    inputs, _ = task.draw([np.random.default_rng(0)])
    assert_keeps(task.optimum(inputs).costs.cost_j, THIRD["task costs"])


def test_the_public_names_open_by_reference():
    for full_name, data in THIRD["public"].items():
        module_name, _, name = full_name.rpartition(".")
        module = importlib.import_module(module_name)
        assert pickle.loads(data) is getattr(module, name)


@pytest.mark.parametrize("case", json.loads((DATA / "specs.json").read_text()), ids=range(7))
def test_a_spec_rebuilds_its_environment(case):
    assert gym.make(EnvSpec.from_json(case["json"])).reset(seed=5)[0] == approx(case["observation"], abs=1e-6)


@pytest.mark.parametrize(
    ("old_module", "old_name", "new_name"),
    [("interop.stack", "Stack", "WrapperStack"), ("interop.loan", "Wrapped", "WrappedEnv")],
)
def test_the_classes_that_hold_a_policys_wrappers_open_under_their_old_names(old_module, old_name, new_name):
    reference = f"cmec_gym.{old_module}\n{old_name}\n.".encode()  # This is how a pickle names a class.
    assert pickle.loads(reference).__name__ == new_name
