"""The examples of docs/libraries.md learn something, and their scores are those of a plain loop."""

import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

import mec_gym
from mec_gym.scoring.scored_episodes import episode_seed

pytestmark = pytest.mark.filterwarnings("ignore", "error::mec_gym.ScoreWarning")


def minimal():
    return gym.make("MecOffload-v0", power="minimal")


def has_learnt(report):
    """An untrained network's actions are near zero."""
    return report.score > 1.2 * mec_gym.evaluate(lambda _: np.zeros(4), minimal(), report.episodes).score


def test_every_example_is_run():
    tests = "".join(path.read_text() for path in Path(__file__).parent.glob("test_*.py"))
    page = (Path(__file__).parents[2] / "docs" / "libraries.md").read_text(encoding="utf-8")
    headings = re.findall(r"\n## (.*)", page)
    assert len(headings) == page.count("```python") and all(f'"{heading}"' in tests for heading in headings)


@pytest.mark.parametrize(("heading", "batched"), [("TorchRL", True), ("skrl", True), ("Tianshou", False)])
def test_a_plain_function(heading, batched, example, agrees):
    found = example(heading)
    policy = (lambda observation: found["policy"](observation[None])[0]) if batched else found["policy"]
    agrees(found["report"], lambda: policy, minimal())
    assert has_learnt(found["report"])


def test_a_normalised_stack_of_frames(example, agrees):
    found = example("Stable-Baselines3")

    def make_act():
        frames = [np.zeros(4)]

        def act(observation):
            frames.append(found["envs"].venv.normalize_obs(observation))
            return found["model"].predict(np.concatenate(frames[-2:]), deterministic=True)[0]

        return act

    agrees(found["report"], make_act, minimal())
    assert has_learnt(found["report"])


def test_a_recurrent_model(example, agrees):
    found = example("SB3 Contrib")

    def make_act():
        state = None

        def act(observation):
            nonlocal state
            action, state = found["model"].predict(observation, state, deterministic=True)
            return action

        return act

    agrees(found["report"], make_act, minimal())
    assert has_learnt(found["report"])


def test_gymnasium_wrappers(example, agrees):
    found = example("CleanRL")
    moments = found["envs"].envs[0].get_wrapper_attr("obs_rms")

    def wrap(env):
        return wrappers.TransformObservation(
            env, lambda seen: np.clip((seen - moments.mean) / np.sqrt(moments.var + 1e-8), -10, 10), None
        )

    agrees(found["report"], lambda: found["policy"], minimal(), wrap)
    assert has_learnt(found["report"])


def test_pettingzoo_wrappers(example):
    found = example("SuperSuit")
    env, report, cost_j = found["env"], found["report"], 0
    assert len({row.tobytes() for row in found["envs"].reset()}) == 4 * 3
    for episode in range(report.episodes):
        observations, _ = env.reset(seed=episode_seed(0, episode))
        while env.agents:
            observations, *_, infos = env.step(found["policy"](observations))
            cost_j += sum(info["cost_j"] for info in infos.values())
    assert report.cost_j == pytest.approx(cost_j / report.blocks)
    assert report.score > 1.2 * mec_gym.evaluate("random", env.unwrapped, report.episodes).score


def test_a_collected_data_set(example, agrees):
    found = example("Minari")
    agrees(found["report"], lambda: found["policy"], minimal())
    assert has_learnt(found["report"])
    episode = found["dataset"][3]
    assert np.array_equal(episode.infos["cost_j"], [0, *-episode.rewards])
    assert np.array_equal(found["dataset"].recover_environment().reset(seed=3)[0], episode.observations[0])
