"""Measure how often the 95% intervals contain the true value, and publish that in docs/trust.md.

Each policy plays one large pool of episodes, once. The pool's score counts as the true score, and a trial draws its
episodes from the pool, so thousands of trials need no further play.

Usage: python -m baselines.docs_tables.coverage
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from baselines.docs_tables.publishing import docs_table, publish
from mec_gym import Problem, evaluate, make_policy
from mec_gym.scoring.comparing import score_terms
from mec_gym.scoring.intervals import Interval, difference_interval
from mec_gym.scoring.rare_losses import EpisodeLosses
from mec_gym.scoring.report import EpisodeTotals, episode_totals
from mec_gym.support.checks import Array
from mec_gym.tasks import make_task

POOL_EPISODES = 10_000
POOL_SEED = 77
TRIALS = 4000
EPISODE_COUNTS = (2, 3, 10, 30, 100, 1000)
# Each entry has a task, a scenario and the policies whose scores' intervals are checked.
SCORED_POLICIES = (
    ("MecOffload-v0", "rayleigh", ("communication", "ppo")),
    ("MecOffload-v0", "heavy", ("communication", "ppo")),
    ("MecOffload-v0", "mobile", ("communication", "computation", "ppo", "imitation")),
    ("MecBinary-v0", "rayleigh", ("dqn", "dqn in a function", "oracle that idles")),
    ("MecDeadline-v0", "rayleigh", ("even", "replan", "ppo", "ppo in a function", "oracle that idles")),
)
# Each entry has a task, a scenario, two of the policies above, and the numbers of training seeds to compare them with.
COMPARED_POLICIES = (
    ("MecOffload-v0", "rayleigh", "ppo", "communication", (1, 2, 3, 5)),
    ("MecOffload-v0", "mobile", "communication", "computation", (1, 3)),
    ("MecOffload-v0", "mobile", "imitation", "ppo", (1, 3)),
    ("MecBinary-v0", "rayleigh", "dqn", "oracle that idles", (1,)),
    ("MecDeadline-v0", "rayleigh", "ppo", "even", (1,)),
)
# A simulated training seed multiplies a policy's excess cost by a log-normal factor with this spread.
SEED_SPREAD = 0.2
# The true mean score over training seeds is estimated from this many simulated seeds.
SEEDS_FOR_TRUTH = 20_000
# The "oracle that idles" offloads or serves nothing in this share of its blocks, which gives it rare, large losses.
IDLE_SHARE = 0.003

# A pool is kept under its task, its scenario and its policy.
Pools = dict[tuple[str, str, str], EpisodeTotals]


class Coverage(NamedTuple):
    """The shares of all trials that got an interval, and that got an interval which misses the true value."""

    given: float
    missed: float


def policy_named(name: str, task: Problem) -> str | Callable[[Array], Array]:
    """Return the policy that a label in the tables stands for.

    This is a built-in policy's name, or a plain function as a user would give one, of which `evaluate` knows nothing.
    """
    if name == "oracle that idles":
        return _idling_oracle(task)
    if name.endswith(" in a function"):
        agent = make_policy(name.removesuffix(" in a function"), task)
        return lambda observations: agent(observations)
    return name


def _idling_oracle(task: Problem) -> Callable[[Array], Array]:
    oracle = make_policy("oracle", task)
    rng = np.random.default_rng(0)
    idle_action = 0 if task.env_id == "MecBinary-v0" else -1

    def act(observations: Array) -> Array:
        actions = oracle(observations)
        is_idle = rng.random(len(actions)) < IDLE_SHARE
        actions[is_idle] = idle_action
        return actions

    return act


def pool_of(name: str, env_id: str, episodes: int, **options: Any) -> EpisodeTotals:
    """Play a pool of episodes, and return the policy's total and the reference's total in each."""
    task = make_task(env_id, **options)
    report = evaluate(policy_named(name, task), task, episodes, POOL_SEED, batched=True, progress=True)
    return episode_totals(report)


def true_score(pool: EpisodeTotals) -> float:
    return float(pool.reference.sum() / pool.value.sum())


def select_episodes(pool: EpisodeTotals, indices: Array) -> EpisodeTotals:
    assert pool.losses is not None
    loss_arrays = [values[indices] for values in pool.losses]
    losses = EpisodeLosses(*loss_arrays)
    return EpisodeTotals(pool.reference[indices], pool.value[indices], None, pool.units[indices], losses)


def score_coverage(pool: EpisodeTotals, episodes: int, trials: int = TRIALS) -> Coverage:
    """Return the coverage of a score's interval, in trials that each draw `episodes` episodes from the pool."""
    rng = np.random.default_rng(episodes)
    intervals = []
    for indices in rng.integers(len(pool.value), size=(trials, episodes)):
        sample = select_episodes(pool, indices)
        intervals.append(sample.interval_against(sample.reference))
    return _count_coverage(intervals, true_score(pool))


def difference_coverage(
    first: EpisodeTotals, second: EpisodeTotals, episodes: int, seeds: int = 1, trials: int = TRIALS
) -> Coverage:
    """Return the coverage of the interval of the difference between two policies' scores.

    A trial draws the same `episodes` episodes for both policies, and simulates `seeds` training seeds for each.
    """
    rng = np.random.default_rng(episodes)
    intervals = []
    for indices in rng.integers(len(first.value), size=(trials, episodes)):
        first_seeds = _simulate_seeds(select_episodes(first, indices), seeds, rng)
        second_seeds = _simulate_seeds(select_episodes(second, indices), seeds, rng)
        intervals.append(difference_interval(score_terms(first_seeds), score_terms(second_seeds)))

    factors = _excess_cost_factors(1 if seeds == 1 else SEEDS_FOR_TRUTH, rng)
    true_difference = _mean_score(first, factors) - _mean_score(second, factors)
    return _count_coverage(intervals, true_difference)


def _excess_cost_factors(seeds: int, rng: np.random.Generator) -> Array:
    """Return a factor for each simulated training seed. A single seed is the policy itself."""
    return np.ones(1) if seeds == 1 else rng.lognormal(0, SEED_SPREAD, seeds)


def _simulate_seeds(sample: EpisodeTotals, seeds: int, rng: np.random.Generator) -> list[EpisodeTotals]:
    """Return the totals that each of several training seeds would have had on the sample's episodes."""
    excess_cost = sample.value - sample.reference
    factors = _excess_cost_factors(seeds, rng)
    return [sample._replace(value=sample.reference + factor * excess_cost) for factor in factors]


def _mean_score(pool: EpisodeTotals, factors: Array) -> float:
    """Return the mean true score of simulated training seeds with these factors."""
    relative_excess = 1 / true_score(pool) - 1
    return float(np.mean(1 / (1 + factors * relative_excess)))


def _count_coverage(intervals: Sequence[Interval], truth: float) -> Coverage:
    given_count = 0
    missed_count = 0
    for low, high in intervals:
        if low is not None and high is not None:
            given_count += 1
            if not low <= truth <= high:
                missed_count += 1
    return Coverage(given_count / len(intervals), missed_count / len(intervals))


def _coverage_text(coverage: Coverage) -> str:
    """Return the share of intervals that contain the truth, and the share of trials that got one unless all did."""
    if coverage.given < 0.005:  # It would be shown as 0%.
        return "none"
    hit_rate = 1 - coverage.missed / coverage.given
    if coverage.given > 0.995:  # It would be shown as 100%.
        return f"{hit_rate:.2f}"
    return f"{hit_rate:.2f} ({coverage.given:.0%})"


def _episode_count_headings() -> list[str]:
    headings = [str(count) for count in EPISODE_COUNTS]
    headings[0] += " episodes"
    return headings


def play_pools() -> Pools:
    pools = {}
    for env_id, scenario, names in SCORED_POLICIES:
        for name in names:
            pools[env_id, scenario, name] = pool_of(name, env_id, POOL_EPISODES, scenario=scenario)
    return pools


def score_table(pools: Pools) -> str:
    rows = [["Task", "Scenario", "Policy", *_episode_count_headings()]]
    for (env_id, scenario, name), pool in pools.items():
        cells = [_coverage_text(score_coverage(pool, count)) for count in EPISODE_COUNTS]
        rows.append([env_id, scenario, name, *cells])
    return docs_table(rows)


def difference_table(pools: Pools) -> str:
    rows = [["Task", "Scenario", "Policies", "Seeds a side", *_episode_count_headings()]]
    for env_id, scenario, first_name, second_name, seed_counts in COMPARED_POLICIES:
        first = pools[env_id, scenario, first_name]
        second = pools[env_id, scenario, second_name]
        for seeds in seed_counts:
            cells = [_coverage_text(difference_coverage(first, second, count, seeds)) for count in EPISODE_COUNTS]
            rows.append([env_id, scenario, f"{first_name} against {second_name}", str(seeds), *cells])
    return docs_table(rows)


def main() -> None:
    pools = play_pools()
    publish("docs/trust.md", "coverage", score_table(pools))
    publish("docs/trust.md", "paired", difference_table(pools))


if __name__ == "__main__":
    main()
