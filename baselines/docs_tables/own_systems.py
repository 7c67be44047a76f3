"""Train PPO with the same recipe on each of four systems, and score it on 20 sets of episodes.

The runs are kept in `runs/own-systems`, and finished ones are reused.

Usage: python -m baselines.docs_tables.own_systems
"""

from pathlib import Path

import numpy as np

from baselines.docs_tables.any_system import example_systems
from baselines.docs_tables.publishing import docs_table, publish
from baselines.docs_tables.seeds import score_texts
from mec_gym import evaluate
from mec_gym.benchmark.suite import SUITE_SEED
from mec_gym.training import train

SCORING_SEEDS = range(SUITE_SEED, SUITE_SEED + 20)


def main() -> None:
    rows = [["System", "Least", "Median", "Best"]]
    for name, scenario in example_systems().items():
        folder = Path("runs") / "own-systems" / name
        train("ppo", folder, resume=True, progress=True, scenario=scenario, power="optimal")

        scores = [evaluate(folder, seed=seed, scenario=scenario, power="optimal").score for seed in SCORING_SEEDS]
        quantiles = np.quantile(scores, [0, 0.5, 1])
        rows.append([name, *score_texts(quantiles)])
    publish("docs/agents.md", "own-systems", docs_table(rows))


if __name__ == "__main__":
    main()
