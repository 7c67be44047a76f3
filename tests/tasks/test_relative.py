import math
import pickle
from contextlib import nullcontext

import gymnasium as gym
import numpy as np
import pytest

from mec_gym import Block, ScoreWarning, State, evaluate, load_scenario, sample_blocks
from mec_gym.tasks import make_task

pytestmark = pytest.mark.filterwarnings("error")
POWERS = ["agent", "minimal", "optimal"]


def at_gain(decibels):
    return {"geometry": {"reference_gain": f"{decibels} dB", "path_loss_exponent": 0}}


def test_observations_by_hand():
    block = Block(task_bits=2e5, duration_s=0.1, gain_user_helper=1e-9, gain_user_ap=0.0, gain_helper_ap=1e-10)
    observation, _ = gym.make("MecOffload-v0", coding="relative").reset(options={"block": block})
    ratios = [100, 1e-40, 10, 2, 8 / 10, 2.4 / 10, 1, 1.5, 2e6 / 5e9, 1, 2.4e-5 * 2e6 / 10]
    np.testing.assert_allclose(observation, np.log10(ratios), atol=1e-6)


def test_actions_by_hand():
    """Halves of the bits and of the time, and each link at half its top rate."""
    task, rows = make_task("MecOffload-v0", coding="relative"), np.array([[1e5, 0.1, 8e-11, 1e-11, 1.5e-10]])
    free_s = 0.1 - 25_000 / 5e9
    expected = [free_s / 2, free_s / 4, free_s / 4, 50_000, 25_000, 25_000, 2 / 0.8, 2 / 0.8, 3 / 1.5]
    np.testing.assert_allclose(task.allocate(State(rows), np.zeros((1, 7))).table[0], expected)


@pytest.mark.parametrize("power", POWERS)
@pytest.mark.parametrize(
    ("scenario", "note"),
    [
        *((scenario, None) for scenario in ("paper", "heavy", "phone", at_gain(-160), at_gain(-120))),
        ("systems-test", "Each episode has its own system"),
        *((at_gain(decibels), "a few deep fades can decide") for decibels in (-60, 0, 30)),
        ({"late_price": 1e-7}, "leaves much of each task late"),
        ({"extends": "phone", "late_price": "default"}, "a few deep fades can decide"),
    ],
)
def test_the_oracle_policy_is_exact_at_any_gains(scenario, note, power):
    with pytest.warns(ScoreWarning, match=note) if note else nullcontext():
        report = evaluate("oracle", scenario=scenario, coding="relative", power=power, episodes=30)
    assert 0.9999 < report.score < 1 + 1e-7


@pytest.mark.parametrize("power", POWERS)
def test_a_rescaled_system_looks_and_scores_the_same(power):
    """Ten times the bandwidth, bits and speeds, and a thousand times the watts."""
    system = {"bandwidth_hz": 1e7, "user_max_cpu_hz": 2e10, "helper_max_cpu_hz": 3e10, "ap_max_cpu_hz": 5e10}
    system |= {"user_max_power_w": 1e4, "helper_max_power_w": 1e4, "helper_noise_w": 1e-7, "ap_noise_w": 1e-7}
    small, large = (
        gym.make("MecOffload-v0", scenario=scenario, coding="relative", power=power)
        for scenario in ("rayleigh", {"system": system, "task": {"bits": [2e5, 2e6]}})
    )
    np.testing.assert_allclose(small.reset(seed=1)[0], large.reset(seed=1)[0], atol=1e-6)
    for action in np.random.default_rng(0).uniform(-0.5, 0.5, (20, *small.action_space.shape)):
        assert 1000 * small.step(action)[1] == pytest.approx(large.step(action)[1], rel=1e-9)


def test_empty_tasks_and_dead_links_cost_the_oracle_policy_nothing_extra():
    task = make_task("MecOffload-v0", coding="relative")
    rows = np.array(
        [[0, 0.1, 1e-9, 1e-10, 1e-9], [1e5, 0.1, 0, 0, 0], [3e5, 0.1, 1e-9, 0, 0], [3e5, 0.1, 1e-9, 0, 1e-9]]
    )
    played_j = task.play(state := State(rows), task.best_actions(task.observe(state), (True, True, True))).cost_j
    np.testing.assert_allclose(played_j, task.costs(state, task.optimal_allocation(state)).cost_j, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"scenario": at_gain(0)}, 'coding="relative"'),
        ({"scenario": at_gain(0), "control": "allocation"}, 'power="optimal"'),
        ({"scenario": "phone", "power": "minimal"}, 'power="optimal"'),
    ],
)
def test_a_note_says_where_actions_cannot_name_the_optimum(options, remedy):
    with pytest.warns(ScoreWarning) as caught:
        report = evaluate("oracle", "MecDeadline-v0" if "control" in options else "MecOffload-v0", 200, **options)
    assert [str(warning.message) for warning in caught] == list(report.notes)
    assert report.score < 0.9999
    assert any("cannot express the optimum" in note and remedy in note for note in report.notes)


def test_a_note_says_when_the_late_price_is_out_of_scale():
    for preset in ("paper", "rayleigh", "mobile", "heavy", "phone"):
        assert make_task("MecOffload-v0", scenario=preset).notes() == []
    for options in ({"scenario": "phone", "late_price": "default"}, {"late_price": 1e-9}):
        assert 'late_price="auto"' in make_task("MecBinary-v0", **options).notes()[0]


def test_an_episode_of_drawn_systems_plays_as_its_system_alone_does():
    scenario = load_scenario({"extends": "systems-test", "late_price": "default"})
    env = gym.make("MecOffload-v0", scenario=scenario, coding="relative", power="optimal")
    indices = set()
    for seed in range(5):
        observation, _ = env.reset(seed=seed)
        *block, index = env.unwrapped.episodes.state.table[0]
        alone = gym.make("MecOffload-v0", scenario=scenario.drawn(int(index)), coding="relative", power="optimal")
        assert (alone.reset(options={"block": Block.from_table(np.array(block))})[0] == observation).all()
        action = np.full(4, 0.05)
        assert alone.step(action)[1] == pickle.loads(pickle.dumps(env)).step(action)[1] == env.step(action)[1]
        indices.add(index)
    assert len(indices) > 3


def test_the_presets_share_ranges_and_no_system():
    train, test = load_scenario("systems-train"), load_scenario("systems-test")
    assert (train.draw.system, test.draw.systems) == (test.draw.system, 200)
    unseen = {test.drawn(index).system.bandwidth_hz for index in range(200)}
    assert len(unseen) == 200
    assert not unseen & {train.drawn(index).system.bandwidth_hz for index in range(train.draw.systems)}
    low, high = test.draw.system["bandwidth_hz"]
    assert np.mean(np.log(list(unseen))) == pytest.approx(math.log(low * high) / 2, abs=0.3)
    assert load_scenario(test.to_dict()) == test


def test_a_drawn_range_keeps_its_proportions():
    scenario = load_scenario({"draw": {"task": {"bits": ["1 Mbit", "1 Mbit"]}}})
    assert scenario.drawn(3).task.bits == (1e5, 1e6)


@pytest.mark.parametrize(
    "use",
    [
        lambda: gym.make("MecOffload-v0", scenario="systems-test"),
        lambda: gym.make("MecBinary-v0", scenario="systems-test"),
        lambda: sample_blocks(3, "systems-test"),
    ],
)
def test_nothing_else_takes_drawn_systems_for_one(use):
    with pytest.raises(ValueError, match="coding='relative'"):
        use()


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"draw": {"system": {"bandwidth_hz": 5}}}, "bandwidth_hz: Give a range"),
        ({"draw": {"system": {"bandwidth_hz": [1, "2 MHz"]}}}, "unit on both ends"),
        ({"draw": {"system": {"bandwith_hz": [1, 2]}}}, "Did you mean 'bandwidth_hz'"),
        ({"draw": {"task": {"bits": [2, 1]}}}, "bits: Give a range"),
        ({"draw": {"systems": 0}}, "systems must be a whole number"),
        ({"draw": {"system": {"ap_noise_w": ["-174 dBm/Hz", "-170 dBm/Hz"]}}}, "not a density"),
        ({"system": {"ap_noise_w": "-174 dBm/Hz"}, "draw": {"system": {"bandwidth_hz": [1, 2]}}}, "is a density"),
    ],
)
def test_bad_ranges_are_named(scenario, message):
    with pytest.raises(ValueError, match=message):
        load_scenario(scenario)
