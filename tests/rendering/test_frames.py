import pickle

import gymnasium as gym
import numpy as np
import pytest
from PIL import ImageColor

from mec_gym import Block
from mec_gym.rendering.canvas import COLOURS
from mec_gym.rendering.frame import draw_frame
from mec_gym.rendering.text import scene_text
from mec_gym.support.formatting import format_si
from mec_gym.three_node.scene import NODE_KINDS, SLOT_KINDS, Part, Scene, make_panel

DIRECT = {"system": {"has_helper": False}}
HUNDRED_KBIT = {"task": {"bits": 1e5}}


def pixels(frame, kind):
    return int((frame == ImageColor.getrgb(COLOURS[kind])).all(axis=-1).sum())


def shown(env_id, action=None, block=None, **options):
    """One step as text and as a frame."""
    results = []
    for mode in ("ansi", "rgb_array"):
        env = gym.make(env_id, render_mode=mode, **options)
        env.reset(seed=0, options=block and {"block": block})
        env.action_space.seed(0)
        env.step(env.action_space.sample() if action is None else action)
        results.append(env.render())
    return results


def backlog_kbit(text):
    (line,) = (line for line in text.splitlines() if line.startswith("backlog"))
    return [float(size.removesuffix("kbit")) for size in line.partition(": ")[2].split(", ")]


def test_each_kind_has_its_own_colour():
    kinds = (*NODE_KINDS, *SLOT_KINDS, "other", "late")
    assert len({COLOURS[kind] for kind in kinds}) == len(kinds)
    bars = {"bits": [Part("user", 1, "")], "energy": [Part("user", 1, ""), Part("other", 1, "")]}
    frame = draw_frame("", Scene("", [make_panel("oracle", bars)]))
    assert pixels(frame, "other") == pytest.approx(pixels(frame, "user") / 3, rel=0.1)


@pytest.mark.parametrize("env_id", ["MecOffload-v0", "MecBinary-v0", "MecDeadline-v0", "MecQueue-v0"])
def test_without_a_helper_none_is_shown(env_id):
    text, frame = shown(env_id, scenario=DIRECT)
    assert "helper" not in text and "user-AP" in text
    assert pixels(frame, "helper") == pixels(frame, "slot 3") == 0 < pixels(shown(env_id)[1], "helper")


def test_the_backlog_has_its_history_whenever_it_is_first_asked_for():
    env = gym.make("MecQueue-v0", scenario=HUNDRED_KBIT, render_mode="ansi")
    env.reset(seed=0)
    for action in (-1, -1, 1, -1):
        env.step([action])
    assert backlog_kbit(pickle.loads(pickle.dumps(env)).render()) == backlog_kbit(env.render()) == [100, 200, 300, 100]
    env.reset()
    assert backlog_kbit(env.render()) == [100]


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_each_environment_of_a_vector_has_its_own_history(mode):
    options = {"scenario": HUNDRED_KBIT, "episode_blocks": 4, "render_mode": "ansi"}
    native = gym.make_vec("MecQueue-v0", 2, autoreset_mode=mode, **options)
    sync = gym.make_vec("MecQueue-v0", 2, "sync", {"autoreset_mode": mode}, **options)
    for envs in (native, sync):
        envs.reset(seed=0)
        envs.step(-np.ones((2, 1)))
        envs.reset(options={"reset_mask": np.array([False, True])})
    for step in range(7):
        for envs in (native, sync):
            envs.step(-np.ones((2, 1)))
        assert native.render() == sync.render()
        if step == 1:
            assert [backlog_kbit(text) for text in native.render()] == [[100, 200, 300], [100, 200]]


def test_a_scene_may_hold_estimates_and_many_backlogs():
    bars = {"bits": [Part("waiting", 1, "")], "energy": []}
    plain = Scene("", [make_panel("oracle", bars)], np.full(3, 1e-9))
    rich = plain._replace(estimates=np.full(3, 1e-10), backlog_bits=np.array([[1e3, 2e3], [0, 5e3]]))
    assert "user-AP -90.0 dB (estimate -100.0 dB)" in scene_text("", rich)
    assert backlog_kbit(scene_text("", rich)) == [3, 5]
    assert (draw_frame("", rich) != draw_frame("", plain)).mean() > 0.05


def test_a_cell_shows_where_its_users_are_and_what_each_chose():
    users = [{"ap_distance_m": 80}, {"ap_distance_m": 200, "user_capacitance": 2e-27}]
    block = Block(task_bits=1e5, duration_s=0.1, gain_user_helper=0, gain_user_ap=1e-9, gain_helper_ap=0)
    text, frame = shown("MecCell-v0", [1, 0], block, scenario=DIRECT | {"users": users})
    agent = text.partition("oracle")[0]
    assert "u0 (80 m away): AP 100% | u1 (200 m away): user 100%" in agent
    assert "AP 100 kbit for u0" in agent and "user 200 mJ at u1" in agent
    assert "helper" not in text and pixels(frame, "helper") == 0
    # On the agent's map, u0 lies on the AP's right and u1 on its left.
    left, right = frame[72:220, :170], frame[72:220, 205:360]
    assert pixels(left, "user") > 100 > pixels(left, "AP") and pixels(right, "AP") > 100 > pixels(right, "user")


@pytest.mark.parametrize(("scenario", "users"), [("rayleigh", 1), ("urban", 10), ("cells-test", 30)])
def test_a_cells_bars_add_up_to_its_cost(scenario, users):
    env = gym.make("MecCell-v0", scenario=scenario, users=users, split="partial", render_mode="ansi")
    env.reset(seed=0)
    env.action_space.seed(0)
    cost_j = env.step(env.action_space.sample())[-1]["cost_j"]
    assert f"agent: {format_si(cost_j, 'J')}" in env.render()


def test_a_cell_states_no_distance_that_its_gains_ignore():
    text, _ = shown("MecCell-v0", users=2, scenario={"channel": lambda rng, blocks: np.full((blocks, 3), 1e-9)})
    assert "u1: " in text and "away" not in text
