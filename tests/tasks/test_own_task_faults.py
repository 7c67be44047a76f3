"""Users' tasks that are wrong, or that charge for other things than ours do."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx

import mec_gym
from mec_gym import ScoreWarning, check_task, evaluate, register
from mec_gym.tasks import TASKS

SHORT = {"episode_blocks": 6}


class Home(mec_gym.Task):
    """The action is the share of the task to compute."""

    env_id = "Home-v0"
    action_space = gym.spaces.Box(-1.0, 1.0, (1,))

    def allocate(self, state, actions):
        bits = state.task_bits[:, None] * (actions + 1) / 2 * [1, 0, 0]
        return mec_gym.Allocation(slots_s=[0, 0, 0], bits=bits, powers_w=[0, 0, 0])

    def optimal_allocation(self, state):
        return mec_gym.solve(state.block, self.system, "local", late_price=self.late_price).allocation


def registered(base=Home, **members):
    register(type("Mine", (base,), {"env_id": "Mine-v0", **members}))
    return "Mine-v0"


class Warm(mec_gym.State):
    heat_j = mec_gym.Field()


class Heated(Home):
    """Each computed bit costs `heat_price` more in the next block, which the oracle ignores."""

    horizon = "finite"
    state_type = Warm
    heat_price = 5e-5

    def costs(self, state, allocation):
        costs = super().costs(state, allocation)
        costs.own["computed_bits"] = allocation.bits[:, 0]
        costs.add_energy(state.heat_j)
        return costs

    def transition(self, state, costs, following):
        following.heat_j = self.heat_price * costs.own["computed_bits"]


class Foreseeing(Heated):
    """Its oracle is right: it adds the heat's price to every bit but those of the last block."""

    def draw(self, rngs, first=None):
        inputs, lengths = super().draw(rngs, first)
        inputs.gain_helper_ap[self.steps - 1] = 0  # This marks the last block.
        return inputs, lengths

    def optimal_allocation(self, state):
        price = self.late_price - self.heat_price * (state.gain_helper_ap > 0)
        # A locally computed bit costs 3 * capacitance * cycles^3 * (bits / duration)^2.
        bits = np.minimum(state.task_bits, state.duration_s * np.sqrt(price.clip(0) / 3e-18))
        return mec_gym.Allocation(slots_s=[0, 0, 0], bits=np.outer(bits, [1, 0, 0]), powers_w=[0, 0, 0])


@pytest.mark.parametrize("horizon", ["finite", "infinite"])
@pytest.mark.parametrize("episodes", [1, 5])
def test_a_score_above_one_has_a_note_on_every_horizon(horizon, episodes):
    env_id = registered(Heated, horizon=horizon)
    with pytest.warns(ScoreWarning, match="scores above 1.*no optimum"):
        assert evaluate(lambda observation: [-1.0], env_id, episodes, **SHORT).score > 1.5


def test_a_policy_that_knows_the_future_is_told_why_it_scores_above_one():
    with pytest.warns(ScoreWarning, match="This policy reads the future"):
        assert evaluate("clairvoyant", "MecDeadline-v0", 300).score > 1


def test_a_score_far_above_one_is_said_to_be_beyond_luck():
    env_id = registered(Heated, horizon="finite")
    with pytest.warns(ScoreWarning, match="beyond luck, so either this policy knows the future"):
        evaluate(lambda observation: [-1.0], env_id, 100, **SHORT)


@pytest.mark.parametrize(("heat_price", "rival"), [(5e-5, "the constant action"), (2e-5, "looking ahead")])
def test_an_oracle_that_ignores_what_carries_over_fails(heat_price, rival):
    with pytest.raises(AssertionError, match=f"whole episodes, {rival}.*beats the oracle"):
        check_task(registered(Heated, heat_price=heat_price), **SHORT)


@pytest.mark.parametrize("heat_price", [5e-5, 2e-5, 0])
def test_an_oracle_that_weighs_what_carries_over_passes(heat_price):
    env_id = registered(Foreseeing, heat_price=heat_price)
    check_task(env_id, **SHORT)
    assert evaluate("random", env_id, 20, **SHORT).score < 1


def test_a_clairvoyant_bound_that_is_too_high_fails():
    with pytest.raises(AssertionError, match="whole episodes beats the clairvoyant bound"):
        check_task(registered(Heated, reference="clairvoyant"), **SHORT)


def with_bonus(task, state, allocation):
    costs = Home.costs(task, state, allocation)
    costs.add_energy(-100.0)
    return costs


@pytest.mark.parametrize("horizon", ["block", "finite"])
def test_negative_costs_are_refused_by_name(horizon):
    env_id = registered(costs=with_bonus, horizon=horizon)
    with pytest.raises(ValueError, match="Mine-v0 is negative"):
        evaluate("random", env_id, 2, **SHORT)
    with pytest.raises(AssertionError, match=r"fails:\n- .*negative"):
        check_task(env_id, **SHORT)


def observing(values_of, size=1, base=Home):
    def observe(task, state):
        return values_of(state).astype(np.float32)

    return registered(base, observe=observe, observation_space=gym.spaces.Box(0, 1, (size,)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        # One task in 200 is larger than this.
        (lambda: observing(lambda state: state.task_bits[:, None] / 199_100), r"entry 0 is 1\.00\d*, outside 0 to 1"),
        (lambda: observing(lambda state: state.heat_j[:, None] / 9, base=Foreseeing), "after 1 steps, entry 0"),
        (lambda: observing(lambda state: np.full((len(state), 1), np.nan)), "entry 0 is nan"),
        (lambda: observing(lambda state: np.zeros((len(state), 3)), size=2), r"\(4, 3\).*asks for \(4, 2\)"),
        (lambda: observing(lambda state: np.zeros(len(state))), r"\(4,\).*asks for \(4, 1\)"),
    ],
)
def test_an_observation_outside_its_space_is_listed(make, message):
    with pytest.raises(AssertionError, match=f"Mine-v0 fails:\n- An observation is not in .*{message}"):
        check_task(make(), **SHORT)


def with_fee(task, state, allocation):
    costs = Home.costs(task, state, allocation)
    costs.cost_j += 1e-5 * allocation.bits[:, 0]
    return costs


def test_a_cost_that_is_not_energy_is_not_taken_for_undone_work():
    def idle(task, state):
        return task.allocate(state, np.full((len(state), 1), 0.99))

    env_id = registered(costs=with_fee, optimal_allocation=idle)
    options = {"scenario": "paper", "late_price": 1e-6, **SHORT}
    with pytest.warns(ScoreWarning, match="late price"):
        report = evaluate(lambda observation: [1.0], env_id, 2, **options | {"late_price": 1e-9})
    assert not report.leaves_work
    assert "undone" not in str(report)
    # It computes 500 bits more than the reference, which leaves them late.
    (group,) = report.losses["load_bps"]
    assert (group["other_j"], group["late_j"]) == approx((500 * 1e-5, -500 * 1e-9))

    env = gym.make(env_id, render_mode="ansi", **options)
    env.reset(seed=0)
    env.step(np.ones(1))
    agents_panel = env.render().partition("oracle")[0]
    assert "other cost 1 J" in agents_panel
    assert "late" not in agents_panel.lower()


def test_a_large_fee_marks_no_table():
    def fee_on_actions(task, state, allocation):
        costs = Home.costs(task, state, allocation)
        costs.cost_j += 10 * allocation.slots_s[:, 0]
        return costs

    def allocate(task, state, actions):
        bits = np.outer(state.task_bits, [1, 0, 0])
        return mec_gym.Allocation(slots_s=(actions + 1) / 100 * [1, 0, 0], bits=bits, powers_w=[0, 0, 0])

    env_id = registered(costs=fee_on_actions, allocate=allocate)
    table = mec_gym.curve(["random"], "task.duration_s", [0.1], env_id, 2, **SHORT)
    assert table.score[0] < 0.9
    assert table.leaves_work.tolist() == [False]
    legend = mec_gym.plot_curve(table).findobj(lambda artist: "undone" in str(artist))
    assert not legend
    mec_gym.benchmark({"random": "random"}, env_id, built_in=False, scenarios=["paper"], episodes=2, **SHORT).save(".")
    page = Path("leaderboard.html").read_text()
    assert "J !" not in page
    assert "<th>other" in page


@pytest.mark.parametrize("env_id", ["MecQueue-v0", "MecCellQueue-v0"])
def test_waiting_bits_are_still_undone_work(env_id):
    task = gym.make(env_id, episode_blocks=3).unwrapped.task
    report = evaluate(lambda observation: np.full(task.action_space.shape, -1.0), task, 2)
    assert report.late_rate == 0
    assert report.leaves_work
    assert report.undone_j == approx(report.cost_j - (report.oracle_cost_j - report.oracle_energy_j), rel=1e-3)


def test_an_id_that_gymnasium_refuses_leaves_nothing_registered():
    registered()
    with pytest.raises(gym.error.RegistrationError):
        register(type("Unversioned", (Home,), {"env_id": "Mine"}))
    assert "Mine" not in TASKS


INSTALLED = """
import gymnasium as gym
import mec_gym

class Always(type(gym.make("MecBinary-v0").unwrapped.task)):
    env_id = "{}-v0"

mec_gym.register(Always)
"""


def test_gymnasium_finds_an_installed_task_at_once(python):
    Path("by_id.py").write_text(INSTALLED.format("ById"))
    Path("by_word.py").write_text(INSTALLED.format("ByWord"))
    about = Path("mine-1.dist-info")
    about.mkdir()
    (about / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (about / "entry_points.txt").write_text("[mec_gym.tasks]\nById-v0 = by_id\nword = by_word\nLost-v0 = by_id\n")
    python("""
import sys, gymnasium as gym, pytest, mec_gym
assert "by_id" not in sys.modules
assert gym.make_vec("ById-v0", 2).task.env_id == "ById-v0"
assert gym.make("ByWord-v0").unwrapped.task.env_id == "ByWord-v0"
with pytest.raises(ValueError, match="Unknown environment 'Lost-v0'"):
    gym.make("Lost-v0")
""")
