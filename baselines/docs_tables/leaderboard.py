"""Score every built-in policy and every training seed of the shipped agents, and publish the leaderboard.

If environment ids are given, only their boards are scored again, and the other boards are kept.

Usage: python -m baselines.docs_tables.leaderboard [ID...]
"""

import sys
from pathlib import Path
from typing import Any

from baselines.docs_tables.publishing import RESULTS, ROOT, docs_table, publish
from mec_gym import Leaderboard, Problem, benchmark
from mec_gym.benchmark import tables
from mec_gym.plots.charts import save_figure, score_bars
from mec_gym.scoring.summary import Board
from mec_gym.tasks import TASKS, entry_of, make_task

# Training seed 0 of each agent is in the package, and the other seeds are in this folder.
OTHER_SEEDS = ROOT / "baselines" / "agents"


def _published_boards() -> list[tuple[str, dict[str, Any]]]:
    """Return the environment id and the options of each board of the leaderboard."""
    boards = []
    for env_id, entry in TASKS.items():
        for options in entry.boards:
            boards.append((env_id, dict(options)))
    return boards


BOARDS = _published_boards()


def agent_files(task: Problem) -> dict[str, list[Path]]:
    """Return the policy files of each shipped agent that fits `task`, in the order of their training seeds."""
    files_by_agent = {}
    for name, shipped_file in entry_of(task).shipped(task).items():
        folder = OTHER_SEEDS / shipped_file.parent.name
        other_files = sorted(folder.glob(f"{name}-seed-*.npz"))
        files_by_agent[name] = [shipped_file, *other_files]
    return files_by_agent


def score_boards(env_ids: list[str]) -> list[Board]:
    """Return every board. If `env_ids` is not empty, the stored boards of other environments are reused."""
    stored_boards = []
    if env_ids:
        stored_boards = Leaderboard.load(RESULTS / "leaderboard.json").boards

    boards = []
    for env_id, options in BOARDS:
        task = make_task(env_id, **options)
        matching_boards = [board for board in stored_boards if board["interface"] == task.board_name()]
        if matching_boards and env_id not in env_ids:
            boards.extend(matching_boards)
        else:
            boards.extend(benchmark(agent_files(task), env_id, progress=True, **options).boards)
    return boards


def headline_table(leaderboard: Leaderboard) -> str:
    """Return each task's best agent under the default options, beside the best rule that is not an oracle."""
    rows = [["Task", "Best agent", "Learned from", "Steps", "Score", "Best rule"]]
    for board, (env_id, options) in zip(leaderboard.boards, BOARDS, strict=True):
        if options:
            continue
        agent, rule = tables.best_agent_and_rule(board)
        assert agent is not None
        assert rule is not None

        training_signal = tables.TRAINING_SIGNALS.get(agent["learned_from"], agent["learned_from"])
        rows.append(
            [
                f"`{env_id}`",
                f"`{agent['policy']}`",
                training_signal.capitalize(),
                tables.training_steps_text(board, agent),
                f"{agent['score']:.4f}",
                f"`{rule['policy']}` {rule['score']:.4f}",
            ]
        )
    return docs_table(rows)


def main() -> None:
    leaderboard = Leaderboard(score_boards(sys.argv[1:]))
    leaderboard.save(RESULTS, overwrite=True)

    default_task_rows = tables.lead_rows(leaderboard.boards[0])
    save_figure(score_bars(default_task_rows), ROOT / "docs/images/scores.png")
    publish("README.md", "headline", headline_table(leaderboard))


if __name__ == "__main__":
    main()
