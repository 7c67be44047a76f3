"""Score every built-in policy and every training seed of the shipped agents, and publish the leaderboard.

Usage: python -m baselines.leaderboard [ID...]

With ids, only their boards are scored again.
"""

import sys
from pathlib import Path
from typing import Any

from baselines.publishing import RESULTS, ROOT, docs_table, publish
from mec_gym import Leaderboard, Problem, benchmark
from mec_gym.benchmark import tables
from mec_gym.plots.charts import save_figure, score_bars
from mec_gym.tasks import TASKS, entry_of, make_task

# Seed 0 of each agent is in the package, and the other seeds are here.
OTHER_SEEDS = ROOT / "baselines" / "agents"
BOARDS: list[tuple[str, dict[str, Any]]] = [
    (env_id, dict(options)) for env_id, entry in TASKS.items() for options in entry.boards
]


def agents(task: Problem) -> dict[str, list[Path]]:
    return {
        name: [path, *sorted((OTHER_SEEDS / path.parent.name).glob(f"{name}-seed-*.npz"))]
        for name, path in entry_of(task).shipped(task).items()
    }


def headline(leaderboard: Leaderboard) -> str:
    """Each task's best agent with the default options, beside the best rule that is not an oracle."""
    lines = [["Task", "Best agent", "Learned from", "Steps", "Score", "Best rule"]]
    for board, (env_id, options) in zip(leaderboard.boards, BOARDS, strict=True):
        if options:
            continue
        best, rule = tables.best_agent_and_rule(board)
        assert best and rule
        lines.append(
            [
                f"`{env_id}`",
                f"`{best['policy']}`",
                tables.TRAINING_SIGNALS.get(best["learned_from"], best["learned_from"]).capitalize(),
                tables.training_steps(board, best),
                f"{best['score']:.4f}",
                f"`{rule['policy']}` {rule['score']:.4f}",
            ]
        )
    return docs_table(lines)


if __name__ == "__main__":
    boards, stored = [], Leaderboard.load(RESULTS / "leaderboard.json").boards if sys.argv[1:] else []
    for env_id, options in BOARDS:
        task = make_task(env_id, **options)
        kept = [board for board in stored if board["interface"] == task.board_name() and env_id not in sys.argv[1:]]
        boards += kept or benchmark(agents(task), env_id, progress=True, **options).boards
    leaderboard = Leaderboard(boards)
    leaderboard.save(RESULTS, overwrite=True)
    save_figure(score_bars(tables.lead_rows(boards[0])), ROOT / "docs/images/scores.png")
    publish("README.md", "headline", headline(leaderboard))
