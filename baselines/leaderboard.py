"""Score every built-in policy and every training seed of the shipped agents, and publish the leaderboard.

Usage: python -m baselines.leaderboard
"""

from pathlib import Path
from typing import Any

from baselines.publishing import RESULTS, ROOT, publish
from mec_gym import Leaderboard, benchmark
from mec_gym.envs import make_task
from mec_gym.policies.catalogue import WEIGHTS_FOLDER
from mec_gym.scoring import tables
from mec_gym.scoring.plots import save_figure, score_bars

# Seed 0 of each agent is in the package, and the other seeds are here.
OTHER_SEEDS = ROOT / "baselines" / "agents"
BOARDS: list[tuple[str, dict[str, Any]]] = [
    ("MecOffload-v0", {}),
    ("MecOffload-v0", {"power": "minimal"}),
    ("MecDeadline-v0", {}),
    ("MecDeadline-v0", {"control": "allocation"}),
    ("MecBinary-v0", {}),
    ("MecPairing-v0", {}),
]


def agents(interface: str) -> dict[str, list[Path]]:
    shipped = sorted((WEIGHTS_FOLDER / interface).glob("*.npz"))
    return {path.stem: [path, *sorted((OTHER_SEEDS / interface).glob(f"{path.stem}-seed-*.npz"))] for path in shipped}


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
        boards += benchmark(agents(make_task(env_id, **options).interface), env_id, progress=True, **options).boards
    leaderboard = Leaderboard(boards)
    leaderboard.save(RESULTS, overwrite=True)
    column = list(boards[0]["options"]).index("rayleigh")
    save_figure(score_bars([rows[column] for rows in tables.ranked(boards[0])]), ROOT / "docs/images/scores.png")
    publish("README.md", "headline", headline(leaderboard))
