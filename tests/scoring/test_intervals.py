import re
import warnings

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from baselines.docs_tables.coverage import pool_of, score_coverage
from mec_gym import ScoreWarning, compare, evaluate, make_policy
from mec_gym.scoring.intervals import ScoreTerms, difference_interval, ratio_interval, score_interval
from mec_gym.support.formatting import format_percent


def test_the_interval_by_hand():
    # The episodes pull the log of 3 / 6 by -1/3 and 1/3, so its standard error is 1/3. t is 12.706 at one degree.
    reach = np.exp(12.7062 / 3)
    assert ratio_interval(np.array([1.0, 2]), np.array([3.0, 3])) == approx((0.5 / reach, 0.5 * reach), rel=1e-4)
    # The gap is 1, with a standard error of 2/3; and a policy that never wins cannot score over 1.
    assert score_interval(np.array([1.0, 2]), np.array([3.0, 3])) == approx((1 / (1 + reach**2), 1), rel=1e-4)
    assert score_interval(np.array([3.0, 3]), np.array([1.0, 2]))[1] == approx(2 * reach, rel=1e-4)


def test_a_missed_loss_is_allowed_for_by_the_rule_of_three():
    # The policy costs a quarter more in every episode, so the sample's own spread is 0. Three losses of 2 J are added.
    reference_j = np.array([8.0, 16, 24])
    assert score_interval(reference_j, 1.25 * reference_j, least_unseen=2) == approx((48 / (60 + 3 * 2), 0.8))


@pytest.mark.parametrize("scenario", ["rayleigh", "mobile"])
def test_the_interval_covers_the_true_score_from_two_episodes_up(scenario):
    pool = pool_of("communication", "MecOffload-v0", 1000, scenario=scenario)
    for episodes in (2, 3, 20):
        given, missed = score_coverage(pool, episodes, trials=500)
        assert given > 0.95
        assert 0.005 < missed < 0.1


@pytest.mark.parametrize(
    ("policy", "env_id", "pool_episodes"),
    [
        ("dqn", "MecBinary-v0", 1000),
        ("dqn in a function", "MecBinary-v0", 1000),
        ("oracle that idles", "MecBinary-v0", 1000),
        ("ppo in a function", "MecDeadline-v0", 3000),
    ],
)
def test_rare_losses_are_covered_or_get_no_interval(policy, env_id, pool_episodes):
    pool = pool_of(policy, env_id, pool_episodes)
    for episodes in (2, 10, 100):
        given, missed = score_coverage(pool, episodes, trials=300)
        assert missed <= 0.06 * given
    given, missed = score_coverage(pool, 1000, trials=300)
    assert given > 0.95
    assert missed < 0.08


@pytest.mark.parametrize("arguments", [{"episodes": 1}, {"episodes": 3, "scenario": {"task": {"bits": 0}}}])
def test_no_interval_is_given_where_none_can_be_had(arguments):
    report = evaluate("local", **arguments)
    assert (report.score_low, report.score_high) == (None, None)
    assert "95%" not in str(report) and "nan" not in str(report) + report.latex_row()


def test_with_equal_episodes_a_difference_has_welchs_interval_over_the_seeds():
    first, second = np.array([0.9, 0.93, 0.85]), np.array([0.8, 0.88, 0.7, 0.83])
    sides = [ScoreTerms(np.ones((len(scores), 5)), np.ones(5) / scores[:, None]) for scores in (first, second)]
    assert difference_interval(*sides) == approx(stats.ttest_ind(first, second, equal_var=False).confidence_interval())


@pytest.mark.parametrize(
    ("rate", "text"), [(0, "0%"), (1e-8, "0.000001%"), (3.3e-5, "0.0033%"), (0.105, "10.5%"), (0.99999, "99.999%")]
)
def test_a_rate_never_rounds_to_none_or_all(rate, text):
    assert format_percent(rate) == text


def rare_fades(rng, blocks):
    return np.where(rng.random((blocks, 1)) < 1e-3, 0.0, np.full((blocks, 3), 1e-9))


def notes_of(policy, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [note for note in evaluate(policy, **options).notes if "outlying" in note]


def test_a_few_outlying_blocks_are_noticed_with_the_remedies_left(monkeypatch):
    scenario = {"extends": "phone", "late_price": "default", "channel": rare_fades}
    (note,) = notes_of("mean-channel", episodes=40, scenario=scenario, power="minimal")
    report = evaluate("mean-channel", episodes=40, scenario=scenario, power="minimal")
    assert f"{round(report.late_rate * 4000)} of 4,000" in note and "0.00%" not in str(report)
    assert 'late_price="auto"' in note and 'power="optimal"' in note and "more episodes" in note
    assert not notes_of("oracle", episodes=40, scenario=scenario, power="minimal")
    monkeypatch.setattr("mec_gym.scoring.scored_episodes._CHUNK_EPISODES", 7)
    assert notes_of("mean-channel", episodes=40, scenario=scenario, power="minimal") == [note]


@pytest.mark.parametrize("scenario", ["paper", "rayleigh", "mobile", "heavy"])
def test_the_presets_raise_no_alarm(scenario):
    for policy in map(make_policy, ("imitation", "random")):
        assert not any(notes_of(policy, episodes=episodes, seed=episodes, scenario=scenario) for episodes in (1, 3, 20))


def test_settling_a_backlog_is_not_taken_for_a_costly_block():
    assert not notes_of(lambda _: [-1.0], env_id="MecQueue-v0", episodes=2, scenario="paper", buffer_bits=2e7)


def test_where_work_carries_over_the_tail_is_that_of_whole_episodes():
    report = evaluate("greedy", "MecQueue-v0", 1, episode_blocks=20)
    assert report.worst_score == approx(report.score)
    assert str(report).endswith("wait 0 s, backlog 0 bit, dropped share 0%")


@pytest.mark.parametrize("is_function", [False, True])
def test_a_sample_with_too_few_losses_says_how_many_episodes_would_do(is_function):
    agent = make_policy("dqn", "MecBinary-v0")
    policy = (lambda observations: agent(observations)) if is_function else "dqn"
    with pytest.warns(ScoreWarning, match="No interval is given"):
        report = evaluate(policy, "MecBinary-v0", 30, batched=True)
    assert (report.score_low, report.score_high) == (None, None)
    (note,) = report.notes
    needed = int(re.search(r"About ([\d,]+) episodes", note)[1].replace(",", ""))
    larger = evaluate(policy, "MecBinary-v0", needed, batched=True)
    assert larger.score_low < larger.score < larger.score_high
    assert not larger.notes


@pytest.mark.parametrize(
    ("policy", "env_id", "episodes"),
    [
        ("ap", "MecBinary-v0", 3),
        ("oracle", "MecBinary-v0", 2),
        ("oracle", "MecOffload-v0", 2),
        ("imitation", "MecOffload-v0", 10),
        ("oracle", "MecDeadline-v0", 100),
        ("even", "MecDeadline-v0", 100),
    ],
)
def test_common_losses_and_the_oracle_keep_their_intervals(policy, env_id, episodes):
    for seed in range(4):
        report = evaluate(policy, env_id, episodes, seed)
        assert report.score_low <= report.score <= report.score_high
        assert not report.notes


def test_only_the_oracle_itself_is_known_to_have_no_loss():
    oracle = make_policy("oracle", "MecBinary-v0")
    assert evaluate("oracle", "MecBinary-v0", 2).score_low == approx(1)
    unknown = evaluate(lambda observation: oracle(observation), "MecBinary-v0", 2)
    # Three missed losses of 30 blocks each, beside the 200 blocks that were played.
    assert (unknown.score_low, unknown.score_high) == approx((200 / (200 + 3 * 30), 1))
    result = compare(unknown, "oracle")
    assert result.low < result.difference == 0
    assert "cannot be told apart" in str(result)


def test_two_samples_without_a_loss_do_not_tie():
    reference_j = np.array([[1.0, 2.0, 3.0]])
    unknown = ScoreTerms(reference_j, reference_j, least_unseen=1.0)
    low, high = difference_interval(unknown, unknown)
    # One missed loss of 1 J lowers a score from 1 to 6/7, and the rule of three allows for three of them.
    assert (low, high) == approx((-3 / 7, 3 / 7))
    oracle = ScoreTerms(reference_j, reference_j)
    assert difference_interval(oracle, oracle) == (0, 0)
