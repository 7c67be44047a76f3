"""`MecImperfectCSI-v0`: what it draws, what it hides, and its scores on expected costs."""

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx

import mec_gym
from mec_gym import Allocation, Block, RegretInfo, ScoredEnv, evaluate, execute, make_policy, physical, record
from mec_gym.tasks import make_task

ID = "MecImperfectCSI-v0"
DIRECT = {"extends": "rayleigh", "system": {"has_helper": False}}
FORMS = [{}, {"scenario": DIRECT}, {"power": "minimal"}, {"power": "optimal", "coding": "relative"}]
SHORT = {"episodes": 3, "episode_blocks": 20}


def drawn(task, episodes=1):
    return task.draw([np.random.default_rng(seed) for seed in range(episodes)])[0]


def best(block, system, error_gains, late_price):
    return mec_gym.solve_imperfect(block, error_gains, system, late_price)


def test_rayleigh_fading_stays_rayleigh_with_the_correlations_asked_for():
    task = make_task(ID, csi_correlation=[0.9, 0.5, 0], episode_blocks=40_000)
    state, means = drawn(task).flat(), task.source.mean_gains
    assert state.true_gains.mean(axis=0) / means == approx(1, abs=0.02)
    assert (state.true_gains < 0.1 * means).mean(axis=0) == approx(1 - np.exp(-0.1), abs=0.005)
    powers = [np.corrcoef(state.gains[:, link], state.true_gains[:, link])[0, 1] for link in range(2)]
    assert powers == approx([0.9**2, 0.5**2], abs=0.02)
    assert not state.gain_helper_ap.any()


@pytest.mark.parametrize("options", [*FORMS, {"scenario": "mobile"}], ids=str)
def test_a_correlation_of_one_is_offload(options):
    ours, theirs = gym.make(ID, csi_correlation=1, **options), gym.make("MecOffload-v0", **options)
    theirs.action_space.seed(0)
    for seed in (3, None):
        size = len(seen := theirs.reset(seed=seed)[0])
        assert np.array_equal(ours.reset(seed=seed)[0][:size], seen)
        for action in [theirs.action_space.sample() for _ in range(5)]:
            assert ours.step(action)[1] == approx(theirs.step(action)[1], rel=1e-12)
    for name, offload_name in [("random", "random"), ("local", "local"), ("oracle", "oracle"), ("margin", "oracle")]:
        report = evaluate(name, ID, csi_correlation=1, **SHORT, **options)
        assert report.score == approx(evaluate(offload_name, "MecOffload-v0", **SHORT, **options).score, rel=1e-12)
        assert report.figures["oracle_over_informed"] == approx(1)


@pytest.mark.parametrize("options", FORMS, ids=str)
def test_nothing_before_the_step_depends_on_the_truth(options):
    env, seen = gym.make(ID, render_mode="ansi", **options).unwrapped, []
    task, action = env.task, np.full((1, *env.action_space.shape), 0.2)

    def spy(block, system, error_gains):
        for array in (block.table, error_gains):
            while array is not None:  # A view would carry the whole state with it.
                seen[-1].append(array.tolist())
                array = array.base
        return mec_gym.solve(block, system, "local")

    for factor in (1, 7):
        seen.append([env.reset(seed=0)[1]])
        state = env.episodes.state
        state.true_gains[:] *= factor
        allocation = task.allocate(state, action)
        arrays = task.observe(state), allocation.table, task.actions_for(state, allocation), task.offered(state).table
        seen[-1] += [env.render(), task.optimal_allocation(state).table.tolist(), *(x.tolist() for x in arrays)]
        for batched in (False, True):
            physical(spy, batched).allocate(task, state)
    assert seen[0] == seen[1]


def test_a_step_runs_on_the_truth_and_its_frame_shows_both():
    env = gym.make(ID, render_mode="ansi")
    observation, _ = env.reset(seed=4)
    state, action = env.unwrapped.episodes.state.copy(), make_policy("certainty-equivalent", env)(observation)
    assert mec_gym.to_block(observation, env).table == approx(state.block.table[0], rel=1e-6, abs=0)
    outcome = execute(mec_gym.to_allocation(action, state[0].block, env), state[0].truth.block)
    info = env.step(action)[4]
    assert (info["energy_j"], info["late_bits"]) == approx((outcome.energy_j, outcome.late_bits))
    true_db, known_db = 10 * np.log10([state.true_user_helper[0], state.gain_user_helper[0]])
    assert f"user-helper {true_db:.1f} dB (estimate {known_db:.1f} dB)" in env.render()
    assert outcome.late_bits > 1 and "LATE" in env.render().partition("oracle")[0]


def test_every_way_of_scoring_uses_expected_costs():
    report, table = evaluate("margin", ID, **SHORT), record("margin", ID, **SHORT)
    scored = ScoredEnv(ID, **SHORT)
    env, policy, infos = RegretInfo(scored), make_policy("margin", scored), []
    while not scored.finished:
        observation = env.reset()[0]
        for _ in range(20):
            observation, reward, _, _, info = env.step(policy(observation))
            infos.append(info)
            assert reward == -info["realised_cost_j"]
    for name in ("cost_j", "realised_cost_j", "oracle_cost_j", "regret_j"):
        assert [info[name] for info in infos] == approx(table[name].tolist())
    assert scored.report().score == approx(report.score) == table.oracle_cost_j.sum() / table.cost_j.sum()
    assert (table.regret_j > -1e-5 * table.cost_j).all()
    assert (table.realised_cost_j < table.oracle_realised_cost_j).any()
    assert report.late_rate == approx((table.realised_late_bits > 1e-5 * table.task_bits).mean())
    assert report.figures == approx(
        {
            "realised_cost_j": table.realised_cost_j.mean(),
            "oracle_over_informed": table.oracle_cost_j.sum() / table.informed_cost_j.sum(),
        }
    )


def test_realised_costs_average_to_expected_ones():
    table = record("certainty-equivalent", ID, episodes=15, csi_correlation=[0.8, 0.95, 0.5])
    luck_j = table.realised_cost_j - table.cost_j
    assert abs(luck_j.mean()) < 3 * luck_j.sem() < 0.1 * table.cost_j.mean()


@pytest.mark.parametrize("options", [{}, {"scenario": DIRECT}, {"scenario": "phone", "coding": "relative"}], ids=str)
def test_the_oracle_scores_one_in_physical_units_and_through_actions(options):
    options = SHORT | options | {"csi_correlation": [1, 0.9, 0.6]}
    assert evaluate(physical(best, batched=True), ID, **options).score == approx(1, abs=1e-12)
    assert evaluate("oracle", ID, **options).score == approx(1, abs=1e-4)


def test_spare_bits_cannot_be_sent_in_case_a_link_fails():
    def hedged(block, system):
        return Allocation(slots_s=[0.03] * 3, bits=[0, block.task_bits, block.task_bits], powers_w=[1, 1, 1])

    with pytest.raises(ValueError, match="bits sum to"):
        evaluate(physical(hedged), ID, 1)


def test_a_trace_is_the_estimate_and_may_end_an_episode_early(tmp_path):
    gains = 1e-10 * np.random.default_rng(0).exponential([6, 0.6, 4], (7, 3))
    np.savetxt(tmp_path / "gains.csv", gains, delimiter=",", header="user_helper,user_ap,helper_ap", comments="")
    scenario = {"trace": {"path": str(tmp_path / "gains.csv"), "unit": "linear"}}
    table = record("oracle", ID, 2, scenario=scenario, csi_correlation=0.5)
    measured = record("oracle", "MecOffload-v0", 2, scenario=scenario).gain_user_ap
    assert len(measured) < 14 and table.gain_user_ap.tolist() == approx(0.25 * measured.to_numpy(), rel=1e-9, abs=0)
    assert make_task(ID, scenario=scenario, csi_correlation=0.5).error_gains == approx(
        0.75 * gains.mean(0), rel=1e-9, abs=0
    )
    assert table.cost_j.tolist() == approx(table.oracle_cost_j.tolist(), rel=1e-4)


def test_the_agent_beats_the_margin_which_beats_trusting_the_estimate():
    ppo, margin, trusting = (evaluate(name, ID, 5).score for name in ("ppo", "margin", "certainty-equivalent"))
    assert trusting < 0.4 and 0.9 < margin < 0.95 < ppo < 1


def test_a_given_block_is_the_estimate():
    block = Block(task_bits=1e5, duration_s=0.1, gain_user_helper=1e-8, gain_user_ap=1e-11, gain_helper_ap=1e-9)
    env = gym.make(ID, scenario=DIRECT, csi_correlation="1,0.5,1")
    error_gain = 0.75 * 1e-6 * 25.0**-3
    assert env.reset(options={"block": block})[0] == approx([-1, 0, np.log10(error_gain / 1e-10)], abs=1e-6)


@pytest.mark.parametrize("value", [-0.1, 1.5, np.nan, [0.9, 0.9], "high", None, True])
def test_a_bad_correlation_is_named(value):
    with pytest.raises(ValueError, match="csi_correlation"):
        gym.make(ID, csi_correlation=value)
