"""A shipped agent says when it is scored far from its training."""

import pytest

from mec_gym import ScoreWarning, evaluate, load_scenario, make_policy
from mec_gym.policies import Network
from mec_gym.policies.catalogue import make_built_in
from mec_gym.policies.mismatch import lost_score_notes, other_system_notes, training_mismatch
from mec_gym.tasks import TASKS, make_task

WEIGHTS = [path for entry in TASKS.values() for path in entry.weights]


@pytest.mark.parametrize("path", WEIGHTS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_every_agent_knows_its_own_task_and_any_other(path):
    about = Network.load(path).about
    env_id, options = about["settings"]["env_id"], about["settings"]["options"]
    assert training_mismatch(about, make_task(env_id, **options)) is None
    has_helper = "direct" not in path.parent.name
    elsewhere = load_scenario({"extends": "phone", "system": {"has_helper": has_helper}})
    task = make_task(env_id, **options | {"scenario": elsewhere})
    assert make_built_in(path.stem, None, task, 0).is_shipped_agent
    mismatch = training_mismatch(about, task)
    (note,) = other_system_notes(mismatch) + lost_score_notes(mismatch, score=0.5)
    assert f"trained with scenario {options['scenario']['name']!r}" in note


def test_another_system_is_noted_before_any_score():
    with pytest.warns(ScoreWarning, match="on another system than this one"):
        agent = make_policy("dqn", make_task("MecBinary-v0", scenario="phone"))
    assert not evaluate(agent, "MecBinary-v0", 1).notes


def test_any_other_difference_is_noted_if_the_score_shows_it():
    assert not evaluate("ppo", scenario="paper", episodes=2).notes
    assert not evaluate("general", scenario="phone", episodes=10, coding="relative", power="optimal").notes
    with pytest.warns(ScoreWarning, match=r"trained with scenario 'rayleigh', and scores 0\.9\d there"):
        evaluate("ppo", scenario="heavy", episodes=2)
    with pytest.warns(ScoreWarning, match="trained with delay_price=1e-06"):
        evaluate("ppo", "MecQueue-v0", episodes=2, delay_price=1e-3)
