"""Measure the tables on the page of `MecCellQueue-v0`. Without an argument, both are measured.

`sizes` scores the `graph` agent with other numbers of users than it was trained on. `limits` measures the time and the
memory of the clairvoyant bound, and the time of a step. It needs Linux and a quiet machine.

Usage: python -m baselines.docs_tables.cell_queue [sizes] [limits]
"""

import subprocess
import sys

import gymnasium as gym

from baselines.docs_tables.cell_speed import single_cell_solves
from baselines.docs_tables.publishing import docs_table, publish
from baselines.docs_tables.seeds import mean_and_range_text, seed_policies
from baselines.docs_tables.timing import megabytes, processor_name, random_steps, seconds_per_unit
from mec_gym import make_policy
from mec_gym.benchmark.suite import SUITE_SEED
from mec_gym.scoring.evaluation import evaluate_all, references_for
from mec_gym.support.formatting import format_si
from mec_gym.tasks import make_task

ENV_ID = "MecCellQueue-v0"
PAGE = "docs/cell-queue.md"
USERS_AND_EPISODES = ((1, 24), (3, 12), (24, 3))
BLOCKS_AND_USERS = ((100, 8), (1000, 8), (100, 80))

# Each size is solved in a process of its own, so that the peak memory is that of this size alone.
_SOLVE_PROGRAM = """
import sys
import time

import cvxpy
import mec_gym


def solve(blocks, users):
    table = mec_gym.sample_blocks(blocks * users, "bursty").table.reshape(blocks, users, -1)
    started_s = time.perf_counter()
    solution = mec_gym.solve_cell_queue(mec_gym.Block.from_table(table), end_price=2.8e-6)
    time_s = time.perf_counter() - started_s
    return time_s, 1 - solution.lower_bound_j / solution.cost_j


solve(3, 2)  # This loads the compiled code, so that the time below leaves that out.
time_s, gap = solve(int(sys.argv[1]), int(sys.argv[2]))
peak_kib = next(line.split()[1] for line in open("/proc/self/status") if "VmHWM" in line)
print(time_s, gap, peak_kib)
"""


def sizes_table() -> str:
    rows = [["Users", "Episodes", "`graph`", "`lyapunov`"]]
    for users, episodes in USERS_AND_EPISODES:
        task = make_task(ENV_ID, users=users)
        policies = seed_policies("graph", task)
        policies.append(make_policy("lyapunov", task))

        references = references_for(task, episodes, SUITE_SEED, progress=True)
        *graph, lyapunov = evaluate_all(policies, task, episodes, SUITE_SEED, references=references)
        rows.append([str(users), str(episodes), mean_and_range_text(graph), f"{lyapunov.score:.4f}"])
    return docs_table(rows)


def limits_table() -> str:
    rows = [["Blocks", "Users", "Time", "Peak memory of the process", "Gap"]]
    for blocks, users in BLOCKS_AND_USERS:
        command = [sys.executable, "-c", _SOLVE_PROGRAM, str(blocks), str(users)]
        output = subprocess.check_output(command, text=True)
        time_s, gap, peak_kib = map(float, output.split())
        rows.append([f"{blocks:,}", str(users), f"{time_s:.1f} s", f"{megabytes(peak_kib):.0f} MB", f"{gap:.0e}"])

    steps = random_steps(gym.make(ENV_ID), 300)
    solves = single_cell_solves("partial", count=300, users=8)
    step_s, solve_s = seconds_per_unit(steps, solves)
    return (
        f"{docs_table(rows)}\nA step takes {format_si(step_s, 's')}, which is {step_s / solve_s:.1f} times one "
        f"`solve_cell` of 8 users. Measured on one thread of {processor_name()}."
    )


def main() -> None:
    tables = {"sizes": sizes_table, "limits": limits_table}
    chosen = sys.argv[1:] or list(tables)
    for name, measure in tables.items():
        if name in chosen:
            publish(PAGE, name, measure())


if __name__ == "__main__":
    main()
