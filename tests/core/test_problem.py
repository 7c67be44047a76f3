"""Spaces, references and scenario sections that the page's tasks do not have, and the errors for a faulty problem."""

from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pydantic
import pytest
from gymnasium import spaces
from pettingzoo.test import parallel_api_test
from pytest import approx

import mec_gym
from mec_gym import Objective, Reference, ScoreWarning, check_task, evaluate, register
from tests.core.problems import SPACES, Savings, Target, variant, with_actions


@pytest.mark.parametrize("space", SPACES, ids=str)
def test_any_action_space_is_played_and_scored(space):
    env_id = with_actions(space)
    check_task(env_id, episode_blocks=3)
    assert evaluate("oracle", env_id, 2, episode_blocks=3).value == 1
    table = mec_gym.record("random", env_id, 5, episode_blocks=10)
    actions = table.filter(regex="^action").to_numpy()
    assert all(space.contains(action.reshape(space.shape).astype(space.dtype)) for action in actions)
    assert np.ptp(actions, axis=0).all()
    assert table.distance.to_numpy() == approx(1 + np.abs(actions - table.filter(like="target").to_numpy()).sum(axis=1))


def test_actions_are_clipped_or_refused_by_their_own_limits():
    env = gym.make(with_actions(spaces.Box(2, 3, (1,))))
    (target,), _ = env.reset(seed=0)
    assert env.step([99.0])[1] == approx(-(1 + 3 - target))
    env = mec_gym.ScoredEnv(with_actions(spaces.MultiDiscrete([2, 5])))
    env.reset()
    with pytest.raises(ValueError, match="from 0 to 1, got 4"):
        env.step([4, 4])
    assert evaluate(lambda seen: seen > 0.5, with_actions(spaces.MultiBinary(3)), 1).score == 1


@pytest.mark.parametrize(
    ("space", "own"),
    [
        (spaces.Box(-5, 2, (2, 3)), spaces.Box(-5, 2, (3,))),
        (spaces.MultiBinary(4), spaces.MultiBinary(2)),
        (spaces.MultiDiscrete([2, 5]), spaces.Discrete(5)),
    ],
    ids=str,
)
def test_each_user_has_its_part_of_the_actions_and_by_default_an_equal_share(space, own):
    team = mec_gym.parallel_env(env_id=with_actions(space, user_split=lambda self: mec_gym.UserSplit(2)))
    assert team.action_space("user_1") == own
    parallel_api_test(team, 5)
    views, _ = team.reset(seed=0)
    exact = {agent: view[: len(view) // 2].reshape(team.action_space(agent).shape) for agent, view in views.items()}
    assert team.step(exact)[1] == approx({"user_0": -0.5, "user_1": -0.5})


def test_the_causal_optimum_matches_a_hand_calculation():
    register(Savings)
    check_task("Savings-v0")
    report = evaluate(lambda seen: np.ones(len(seen), int), "Savings-v0", 20_000, batched=True)
    assert (report.value, report.reference_value) == approx((1 / 2, 5 / 8), rel=0.02)
    assert report.score_low < 0.8 < report.score_high


def test_a_vector_never_steps_a_state_without_steps_left():
    register(Savings)
    envs = gym.make_vec("Savings-v0", 2)
    envs.reset(seed=0)
    infos = [envs.step([0, 0])[4] for _ in range(4)]
    assert [info.get("per_step_left", [None])[0] for info in infos] == [0.5, 1, None, 0.5]


def test_scaled_and_log_rewards_are_relative_to_random_play_and_change_no_score():
    register(Target)
    for reward, best in (("scaled", 1 - 3 / 23), ("log", np.log(1.01 / (0.01 + 3 / 23)))):  # Random play costs 23/3.
        env = gym.make("Target-v0", reward=reward)
        target, _ = env.reset(seed=0)
        assert env.step(target)[1] == approx(best, rel=0.03)
        assert evaluate("random", "Target-v0", 2, reward=reward).score == evaluate("random", "Target-v0", 2).score


def test_a_bound_has_no_oracle_and_is_named_in_reports():
    def solve(self, inputs):
        return Reference(values=np.full(inputs.steps_left.shape, 0.5), notes=["It is loose."])

    env_id = variant(Target, reference="bound", solve=solve)
    check_task(env_id, episode_blocks=3)
    with pytest.warns(ScoreWarning, match="It is loose"):
        report = evaluate(lambda seen: seen, env_id, 2)
    assert report.score == 0.5 and "against the bound" in str(report) and mec_gym.policy_names(env_id) == ["random"]
    with pytest.raises(ValueError, match="gives values and no actions"):
        evaluate("oracle", env_id)


def test_beating_the_best_known_policy_is_no_fault_but_beating_an_optimum_is():
    def near(self, state):
        return np.clip(state.target + 1, 0, 10)

    env_id = variant(Target, reference="best known", optimal_actions=near)
    check_task(env_id, episode_blocks=3)
    with pytest.warns(ScoreWarning, match="beats the best known policy"):
        report = evaluate(lambda seen: seen, env_id, 2)
    assert report.score > 2 and "against the best known policy" in str(report)
    env_id = variant(Target, optimal_actions=near)
    with pytest.warns(ScoreWarning, match="is no optimum"):
        evaluate(lambda seen: seen, env_id, 2)
    with pytest.raises(AssertionError, match="random search beats the optimum"):
        check_task(env_id, episode_blocks=3)


def best_step(self, inputs):
    return Reference(actions=1 * (inputs.price == inputs.price.max(axis=0)))


def sell_at_once(self, inputs):
    return Reference(policy=lambda state: np.ones(len(state), int))


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"solve": best_step}, "change with the later inputs"),
        ({"solve": lambda self, inputs: Reference(policy=lambda state: 1 * (state.price < 0.1))}, "beats the optimum"),
        ({"solve": sell_at_once, "reference": "clairvoyant"}, "beats the clairvoyant bound"),
        (
            {"solve": lambda self, inputs: Reference(values=inputs.price.mean(0)), "reference": "bound"},
            "beats the bound",
        ),
        ({"sample": lambda self, rng, steps: {"price": np.random.default_rng().random(steps)}}, "its own generator"),
    ],
)
def test_check_task_finds_a_reference_that_is_not_what_it_says(members, message):
    with pytest.raises(AssertionError, match=message):
        check_task(variant(Savings, **members))
    check_task(variant(Savings, solve=best_step, reference="clairvoyant"))


def test_check_task_finds_a_plan_that_ignores_later_steps(page):
    def nearly_best(self, inputs):
        """It spends everything two steps before the end."""
        best = page["Battery"].solve(self, inputs).policy
        return Reference(policy=lambda state: np.where(state.steps_left == 3, 10, best(state)))

    with pytest.raises(AssertionError, match="Changing a few steps"):
        check_task(variant(page["Battery"], solve=nearly_best), episode_blocks=30)


def test_the_oracles_decision_time_includes_its_planning(monkeypatch):
    clock_s = [0.0]
    monkeypatch.setattr("mec_gym.scoring.playing.time", SimpleNamespace(perf_counter=lambda: clock_s[0]))

    def slow(self, inputs):
        clock_s[0] += 6
        return best_step(self, inputs)

    assert evaluate("oracle", variant(Savings, solve=slow, reference="clairvoyant"), 3).decision_time_s == 1


def test_a_rule_or_a_parameter_in_the_wrong_place_is_pointed_to_the_right_one(page):
    with pytest.raises(TypeError, match="give its registered name"):
        evaluate(page["equal"], "SumRate-v0")
    with pytest.raises(TypeError, match=r"must be a function rule\(task, observations\)"):
        register(Target, {"same": lambda seen: seen})
    with pytest.raises(TypeError, match=r"scenario=\{'sum_rate': \{'budget_w'"):
        evaluate("equal", "SumRate-v0", budget_w=1)


def returning(**results):
    return lambda self, state, actions: {
        name: np.full((len(state), *shape), value) for name, (value, shape) in results.items()
    }


def writes_to_the_state(self, state, actions):
    state.target[:] = 0


@pytest.mark.parametrize(
    ("base", "members", "message"),
    [
        (mec_gym.Problem, {}, "must write sample and observe and step and optimal_actions"),
        (Target, {"start": lambda self, rng: {"stock": 1}}, "set its horizon"),
        (Target, {"start": lambda self, rng: {"stock": 1}, "horizon": "infinite"}, "no default reference"),
        (Target, {"reference": None}, "Choose from: optimum, bound, clairvoyant, best known"),
        (Target, {"objective": "distance"}, "needs objective = mec_gym.Objective"),
        (Target, {"objective": Objective("score")}, "a column of our tables"),
        (Target, {"observation_space": spaces.Box(0, 10, (3,))}, r"from observe has the shape \(1, 2\)"),
        (Target, {"action_space": spaces.Dict()}, "must be a Box of floats"),
        (Target, {"sample": lambda self, rng, steps: {"target": np.ones(2)}}, "'target' from sample has the shape"),
        (Target, {"sample": lambda self, rng, steps: {"table": np.ones(steps)}}, "returns the name 'table'"),
        (Target, {"step": returning(cost=(1, ()))}, "must return 'distance'"),
        (Target, {"step": returning(distance=(1, (1,)))}, r"'distance' from step has the shape \(1, 1\)"),
        (Target, {"step": returning(distance=(np.nan, ()))}, "'distance' from step is not finite"),
        (Target, {"step": returning(distance=(-1, ()))}, "is negative"),
        (Target, {"step": returning(distance=(1, ()), next_stock=(1, ()))}, "start returns no 'stock'"),
        (Target, {"step": lambda self, state, actions: state.targets}, "Did you mean 'target'"),
        (Target, {"step": writes_to_the_state}, "read-only"),
        (Target, {"optimal_actions": lambda self, state: state.target + 10}, "which is outside Box"),
        (Target, {"optimal_actions": lambda self, state: state.target[0]}, "reference of Variant-v0 gives wrong"),
        (Target, {"user_split": lambda self: mec_gym.UserSplit(3)}, "do not split evenly among 3"),
        (Savings, {"step": returning(income=(1, ()))}, "must return 'next_stock'"),
        (Savings, {"step": returning(income=(1, ()), stock=(1, ()))}, "step returns 'next_stock'"),
        (Savings, {"solve": lambda self, inputs: inputs.price}, "must return a mec_gym.Reference"),
        (Savings, {"solve": lambda self, inputs: Reference(values=[1, 2, 3])}, "values from solve have the shape"),
    ],
)
def test_the_error_for_a_faulty_problem_says_what_to_change(base, members, message):
    with pytest.raises((TypeError, ValueError, AttributeError), match=message):
        evaluate(lambda seen: seen if base is Target else 0, variant(base, **members), 1)


class Link(mec_gym.Parameters):
    power_w: float = "20 dBm"
    sizes_bits: tuple[float, ...] = (1e6,)
    capacity_j: float = pydantic.Field(1.0, gt=0)
    users: int = 2


def parameters_of(scenario):
    env_id = variant(Target, Parameters=Link, section="link", presets={"many": {"users": 9}})
    return gym.make(env_id, scenario=scenario).unwrapped.task.parameters


def test_a_section_reads_units_and_extends_files_and_presets():
    Path("folder").mkdir()
    Path("folder/base.toml").write_text('extends = "many"\n[link]\nsizes_bits = ["1 kB", "2 Mbit"]\ncapacity_j = 3')
    Path("folder/top.toml").write_text('extends = "base.toml"\n[link]\ncapacity_j = "2 mWh"')
    expected = {"power_w": 0.1, "sizes_bits": (8000, 2e6), "capacity_j": 7.2, "users": 9}
    assert parameters_of("folder/top.toml").model_dump() == expected
    recorded = evaluate("oracle", "Variant-v0", 1, scenario="folder/top.toml").options["scenario"]
    assert recorded["name"] == "top" and parameters_of(recorded).model_dump() == expected


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"link": {"powr_w": 1}}, "Did you mean 'power_w'"),
        ({"link": {"power_dbm": 23}}, 'power_w = "23 dBm"'),
        ({"power_w": 1}, r"belongs in the table \[link\]"),
        ({"system": {"bandwidth_hz": 1}}, "Unknown key 'system'"),
        ({"link": {"power_w": "3 MHz"}}, "link.power_w: In '3 MHz': Unknown power unit"),
        ({"link": {"power_w": "-174 dBm/Hz"}}, "is a density"),
        ({"link": {"power_w": -70}}, "0 or more, got -70"),
        ({"link": {"power_w": float("nan")}}, "link.power_w: Expected a finite number"),
        ({"link": {"power_w": True}}, "no true or false"),
        ({"link": {"sizes_bits": [1, "5 Mbit"]}}, "Write it on each"),
        ({"link": {"capacity_j": 0}}, "greater than 0"),
        ({"link": {"users": 2.5}}, "a whole number"),
        ({"version": 2}, "version"),
        ("rayleigh", "Choose from: default, many"),
        (mec_gym.Scenario(), r"with the table \[link\]"),
    ],
)
def test_a_faulty_section_is_refused_by_its_key(scenario, message):
    with pytest.raises(ValueError, match=message):
        parameters_of(scenario)


def test_a_three_node_task_may_use_the_names_of_a_problems_methods_for_other_purposes():
    names = ("sample", "start", "step", "solve", "optimal_actions", "objective", "parameters", "draw_frame", "presets")
    env_id = variant(type(gym.make("MecBinary-v0").unwrapped.task), **dict.fromkeys(names, "its own"))
    check_task(env_id, episode_blocks=3)
    assert evaluate("random", env_id, 2).score == evaluate("random", "MecBinary-v0", 2).score
