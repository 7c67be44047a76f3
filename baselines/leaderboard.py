"""Score every built-in policy and every training seed of the shipped agents, and publish the leaderboard.

Usage: python -m baselines.leaderboard
"""

from pathlib import Path
from typing import Any

from baselines.publishing import RESULTS, ROOT, publish
from mec_gym import Leaderboard, benchmark
from mec_gym.engine import Task
from mec_gym.scoring import tables
from mec_gym.scoring.plots import save_figure, score_bars
from mec_gym.tasks import TASKS, entry_of, make_task

# Seed 0 of each agent is in the package, and the other seeds are here.
OTHER_SEEDS = ROOT / "baselines" / "agents"
BOARDS: list[tuple[str, dict[str, Any]]] = [
    (env_id, dict(options)) for env_id, entry in TASKS.items() for options in entry.boards
]


def agents(task: Task) -> dict[str, list[Path]]:
    return {
        name: [path, *sorted((OTHER_SEEDS / path.parent.name).glob(f"{name}-seed-*.npz"))]
        for name, path in entry_of(task).shipped(task).items()
    }


def headline(leaderboard: Leaderboard) -> str:
    """The trained agents on the scenario they were trained on, each beside the best rule that is not an oracle."""
    lines = [["Environment", "Agent", "Score", "Worst and best seed", "Late", "Training", "Best untrained rule"]]
    for board, (env_id, options) in zip(leaderboard.boards, BOARDS, strict=True):
        rows = sorted((row for row in board["rows"] if row["scenario"] == "rayleigh"), key=lambda row: -row["score"])
        rule = next(row for row in rows if not (row["trained_on"] or row["uses_oracle"]))
        for row in (row for row in rows if row["trained_on"]):
            slowest_s = max(curve[-1]["seconds"] for curve in board["curves"][row["policy"]])
            lines.append(
                [
                    ", ".join([env_id, *(f"{key}={value}" for key, value in options.items())]),
                    row["policy"] + " (uses the oracle)" * row["uses_oracle"],
                    f"{row['score']:.4f}",
                    f"{min(row['seed_scores']):.4f}, {max(row['seed_scores']):.4f}",
                    tables.percent(row["late_rate"]),
                    f"{slowest_s / 60:.1f} min",
                    f"{rule['policy']} {rule['score']:.3f}",
                ]
            )
    return tables.markdown_table(lines)


if __name__ == "__main__":
    boards = []
    for env_id, options in BOARDS:
        boards += benchmark(agents(make_task(env_id, **options)), env_id, progress=True, **options).boards
    leaderboard = Leaderboard(boards)
    leaderboard.save(RESULTS, overwrite=True)
    column = list(boards[0]["options"]).index("rayleigh")
    save_figure(score_bars([rows[column] for rows in tables.ranked(boards[0])]), ROOT / "docs/images/scores.png")
    publish("README.md", "headline", headline(leaderboard))
