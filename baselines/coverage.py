"""Measure how often the 95% intervals hold the true value, and publish that in docs/trust.md.

Each policy plays one large pool of episodes, once. The pool's score is the truth, and a trial draws its episodes from
the pool, so thousands of trials cost no further play.

Usage: python -m baselines.coverage
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from baselines.publishing import docs_table, publish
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
SIZES = (2, 3, 10, 30, 100, 1000)
# Each is a task, a scenario and policies.
SCORED = (
    ("MecOffload-v0", "rayleigh", ("communication", "ppo")),
    ("MecOffload-v0", "heavy", ("communication", "ppo")),
    ("MecOffload-v0", "mobile", ("communication", "computation", "ppo", "imitation")),
    ("MecBinary-v0", "rayleigh", ("dqn", "dqn in a function", "oracle that idles")),
    ("MecDeadline-v0", "rayleigh", ("even", "replan", "ppo", "ppo in a function", "oracle that idles")),
)
# Each is a task, a scenario, two policies and the numbers of training seeds.
COMPARED = (
    ("MecOffload-v0", "rayleigh", "ppo", "communication", (1, 2, 3, 5)),
    ("MecOffload-v0", "mobile", "communication", "computation", (1, 3)),
    ("MecOffload-v0", "mobile", "imitation", "ppo", (1, 3)),
    ("MecBinary-v0", "rayleigh", "dqn", "oracle that idles", (1,)),
    ("MecDeadline-v0", "rayleigh", "ppo", "even", (1,)),
)
# The spread of made-up training seeds: each multiplies an agent's extra cost by a log-normal factor.
SEED_SPREAD = 0.2
IDLE_SHARE = 0.003


def users_policy(name: str, task: Problem) -> str | Callable[[Array], Array]:
    """A built-in policy's name, or a function as a user would give one, which `evaluate` knows nothing of."""
    if name.endswith(" in a function"):
        agent = make_policy(name.split()[0], task)
        return lambda observations: agent(observations)
    if name != "oracle that idles":
        return name
    oracle = make_policy("oracle", task)
    rng = np.random.default_rng(0)
    idle_action = 0 if task.env_id == "MecBinary-v0" else -1

    def act(observations: Array) -> Array:
        actions = oracle(observations)
        actions[rng.random(len(actions)) < IDLE_SHARE] = idle_action
        return actions

    return act


def pool_of(name: str, env_id: str, episodes: int, **options: Any) -> EpisodeTotals:
    task = make_task(env_id, **options)
    return episode_totals(evaluate(users_policy(name, task), task, episodes, POOL_SEED, batched=True, progress=True))


def true_score(pool: EpisodeTotals) -> float:
    return float(pool.reference.sum() / pool.value.sum())


def sample_of(pool: EpisodeTotals, episodes: Array) -> EpisodeTotals:
    assert pool.losses is not None
    losses = EpisodeLosses(*(values[episodes] for values in pool.losses))
    return EpisodeTotals(pool.reference[episodes], pool.value[episodes], None, pool.units[episodes], losses)


def score_coverage(pool: EpisodeTotals, episodes: int, trials: int = TRIALS) -> tuple[float, float]:
    """The share of trials that get an interval, and the share that get one without the truth in it."""
    intervals = []
    for drawn in np.random.default_rng(episodes).integers(len(pool.value), size=(trials, episodes)):
        sample = sample_of(pool, drawn)
        intervals.append(sample.interval_against(sample.reference))
    return _given_and_missed(intervals, true_score(pool))


def difference_coverage(
    first: EpisodeTotals, second: EpisodeTotals, episodes: int, seeds: int = 1, trials: int = TRIALS
) -> tuple[float, float]:
    """As `score_coverage`. A trial draws `episodes` episodes for both sides, and `seeds` training seeds for each."""
    rng = np.random.default_rng(episodes)
    intervals = []
    for drawn in rng.integers(len(first.value), size=(trials, episodes)):
        sides = []
        for pool in (first, second):
            sample = sample_of(pool, drawn)
            sides.append(score_terms([_with_loss_times(sample, factor) for factor in _seed_factors(seeds, rng)]))
        intervals.append(difference_interval(*sides))
    factors = _seed_factors(1 if seeds == 1 else 20_000, rng)
    return _given_and_missed(intervals, _mean_score(first, factors) - _mean_score(second, factors))


def _seed_factors(seeds: int, rng: np.random.Generator) -> Array:
    return np.ones(1) if seeds == 1 else rng.lognormal(0, SEED_SPREAD, seeds)


def _with_loss_times(sample: EpisodeTotals, factor: float) -> EpisodeTotals:
    return sample._replace(value=sample.reference + factor * (sample.value - sample.reference))


def _mean_score(pool: EpisodeTotals, factors: Array) -> float:
    relative_loss = 1 / true_score(pool) - 1
    return float(np.mean(1 / (1 + factors * relative_loss)))


def _given_and_missed(intervals: Sequence[Interval], truth: float) -> tuple[float, float]:
    given = [(low, high) for low, high in intervals if low is not None and high is not None]
    missed = sum(not low <= truth <= high for low, high in given)
    return len(given) / len(intervals), missed / len(intervals)


def _cell(given: float, missed: float) -> str:
    if given < 0.005:
        return "none"
    coverage = f"{1 - missed / given:.2f}"
    return coverage if given > 0.995 else f"{coverage} ({given:.0%})"


def main() -> None:
    sizes = ["2 episodes", *map(str, SIZES[1:])]
    pools = {}
    lines = [["Task", "Scenario", "Policy", *sizes]]
    for env_id, scenario, names in SCORED:
        for name in names:
            pool = pools[env_id, scenario, name] = pool_of(name, env_id, POOL_EPISODES, scenario=scenario)
            lines.append([env_id, scenario, name, *(_cell(*score_coverage(pool, size)) for size in SIZES)])
    publish("docs/trust.md", "coverage", docs_table(lines))

    lines = [["Task", "Scenario", "Policies", "Seeds a side", *sizes]]
    for env_id, scenario, first, second, seed_counts in COMPARED:
        sides = pools[env_id, scenario, first], pools[env_id, scenario, second]
        for seeds in seed_counts:
            cells = [_cell(*difference_coverage(*sides, size, seeds)) for size in SIZES]
            lines.append([env_id, scenario, f"{first} against {second}", str(seeds), *cells])
    publish("docs/trust.md", "paired", docs_table(lines))


if __name__ == "__main__":
    main()
