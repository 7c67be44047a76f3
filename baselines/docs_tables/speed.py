"""Time the oracle and the environments beside comparable software, on one thread. This needs a quiet machine.

Usage: python -m baselines.docs_tables.speed
"""

import math
import os
import platform
import subprocess
import sys
import tempfile
import time

import gymnasium as gym
import numpy as np

from baselines.docs_tables.publishing import docs_table, publish
from baselines.docs_tables.timing import Workload, megabytes, processor_name, random_steps, seconds_per_unit
from mec_gym import Block, System, evaluate, make_policy, sample_blocks, solve
from mec_gym.model.physics import setting_at
from mec_gym.solvers import conic
from mec_gym.solvers.solution import SCHEME_NODES
from mec_gym.support.cores import usable_cores
from mec_gym.support.formatting import format_si

# Steps are quick, and their ratios move with the machine's load, so they are timed in more rounds.
STEP_ROUNDS = 61

# These programs run in a fresh process, after `import gymnasium, mec_gym`.
_FIRST_STEP_PROGRAM = """
env = gymnasium.make("MecOffload-v0")
env.reset()
env.step(env.action_space.sample())
"""
_FIRST_SOLVE_PROGRAM = "mec_gym.solve(mec_gym.sample_blocks(1))"
# The peak memory is read from the kernel's own record, because `getrusage` would include the parent's memory.
_LONG_EVALUATION_PROGRAM = """
mec_gym.evaluate("oracle", episodes=100_000)
print(next(line.split()[1] for line in open("/proc/self/status") if "VmHWM" in line))
"""


def batch_solve(count: int, threads: int = 1) -> Workload:
    blocks = sample_blocks(count)
    return Workload(lambda: solve(blocks, threads=threads), count)


def single_solves(count: int) -> Workload:
    blocks = [Block.from_table(row) for row in sample_blocks(count).table]
    return Workload(lambda: [solve(block) for block in blocks], count)


def cvxpy_solves(count: int) -> Workload:
    """Return the work of CVXPY's scaled and parametrised solve alone, without the checks that `method="cvxpy"` adds."""
    table = sample_blocks(count).table
    nodes = SCHEME_NODES["joint"]
    late_price = math.inf
    model = conic.shared_model()

    cases = []
    for row in range(count):
        setting = setting_at(table, row, System().packed)
        cost_scale_j = conic.estimate_cost_j(setting, nodes, late_price)
        cases.append((setting, nodes, late_price, cost_scale_j))
    return Workload(lambda: [model.solve(*arguments) for arguments in cases], count)


def pairing_decisions(count: int) -> Workload:
    env = gym.make("MecPairing-v0", users=100, helpers=100, episode_blocks=1)
    oracle = make_policy("oracle", env)
    observations = [env.reset(seed=seed)[0] for seed in range(count)]
    return Workload(lambda: [oracle(observation) for observation in observations], count)


def clairvoyant_evaluation(blocks: int) -> Workload:
    return Workload(
        lambda: evaluate("clairvoyant", "MecDeadline-v0", 100, scenario="mobile", deadline_blocks=blocks), 1
    )


def run_in_fresh_process(program: str, cache_folder: str) -> tuple[float, str]:
    """Return the seconds that it takes to start Python, import the package and run `program`, and what that printed."""
    command = [sys.executable, "-c", f"import gymnasium, mec_gym\n{program}"]
    variables = os.environ | {"NUMBA_CACHE_DIR": cache_folder}
    started_s = time.perf_counter()
    process = subprocess.run(command, env=variables, capture_output=True, text=True, check=True)
    return time.perf_counter() - started_s, process.stdout


def cold_and_cached_times_s(program: str) -> tuple[float, float]:
    """Time a fresh process with an empty cache of compiled code, and then with the cache that it has filled."""
    with tempfile.TemporaryDirectory() as cache_folder:
        cold_s, _ = run_in_fresh_process(program, cache_folder)
        cached_s, _ = run_in_fresh_process(program, cache_folder)
    return cold_s, cached_s


def comparison_row(work: str, our_time_s: float, peer: str, peer_time_s: float) -> list[str]:
    speed_ratio = peer_time_s / our_time_s
    rounded_ratio = float(f"{speed_ratio:.3g}")  # Formatting this again shows 2020 instead of 2.02e+03.
    return [work, format_si(our_time_s, "s"), peer, format_si(peer_time_s, "s"), f"{rounded_ratio:g}x"]


def comparison_table() -> str:
    """Compare the oracle with CVXPY, and the environments with Gymnasium's own."""
    cvxpy_s, batch_s, single_s = seconds_per_unit(cvxpy_solves(300), batch_solve(100_000), single_solves(5000))

    single_steps = [random_steps(gym.make(env_id), 10_000) for env_id in ("MecOffload-v0", "Pendulum-v1")]
    vector_steps = [random_steps(gym.make_vec(env_id, 4096), 404) for env_id in ("MecOffload-v0", "CartPole-v1")]
    step_s, pendulum_s = seconds_per_unit(*single_steps, rounds=STEP_ROUNDS)
    vector_step_s, cartpole_s = seconds_per_unit(*vector_steps, rounds=STEP_ROUNDS)

    return docs_table(
        [
            ["Work", "Time", "Peer", "Peer's time", "Speed ratio"],
            comparison_row("Oracle, per block in a batch of 100,000", batch_s, "CVXPY + Clarabel", cvxpy_s),
            comparison_row("Oracle, one call on one block", single_s, "CVXPY + Clarabel", cvxpy_s),
            comparison_row("One step through gymnasium.make", step_s, "Pendulum-v1", pendulum_s),
            comparison_row("Vector step, per environment of 4096", vector_step_s, "vector CartPole-v1", cartpole_s),
        ]
    )


def scaling_rows() -> list[list[str]]:
    """Measure how the time grows with the size of the problem and falls with a second thread."""
    batches = [batch_solve(count) for count in (10_000, 100_000, 1_000_000)]
    *batch_times_s, two_threads_s = seconds_per_unit(*batches, batch_solve(1_000_000, threads=2))
    batch_times = ", ".join(format_si(time_s, "s") for time_s in batch_times_s)
    thread_speedup = batch_times_s[-1] / two_threads_s

    (scoring_s,) = seconds_per_unit(Workload(lambda: evaluate("random", episodes=10_000), 1))
    short_s, long_s = seconds_per_unit(clairvoyant_evaluation(20), clairvoyant_evaluation(200))
    (pairing_s,) = seconds_per_unit(pairing_decisions(10))
    return [
        ["Oracle per block, in batches of 10,000, 100,000 and a million", batch_times],
        ["Two threads against one, on a million blocks", f"{thread_speedup:.2f}x"],
        ["Scoring a random policy on a million blocks", f"{scoring_s:.1f} s"],
        ["Scoring `clairvoyant`, 200 blocks against 20", f"{long_s / short_s:.1f}x the time"],
        ["Pairing oracle, 100 users and 100 helpers", format_si(pairing_s, "s")],
    ]


def fresh_process_rows() -> list[list[str]]:
    """Measure the time to start up and, on Linux, the time and the memory of a long evaluation."""
    rows = []
    for name, program in (("step", _FIRST_STEP_PROGRAM), ("oracle call", _FIRST_SOLVE_PROGRAM)):
        repeats = [cold_and_cached_times_s(program) for _ in range(3)]
        cold_s, cached_s = np.median(repeats, axis=0)
        rows.append([f"From starting Python to the first {name}", f"{cold_s:.1f} s cold, {cached_s:.1f} s cached"])

    if sys.platform == "linux":
        with tempfile.TemporaryDirectory() as cache_folder:
            time_s, output = run_in_fresh_process(_LONG_EVALUATION_PROGRAM, cache_folder)
        peak_mb = megabytes(int(output))
        result = f"{time_s:.0f} s, {peak_mb:.0f} MB at peak"
        rows.append(["Scoring the oracle policy on 10 million blocks, cold", result])
    return rows


def main() -> None:
    comparisons = comparison_table()
    other_results = docs_table([["Work", "Result"], *scaling_rows(), *fresh_process_rows()])
    machine = f"Measured on {processor_name()} ({usable_cores()} cores in use), Python {platform.python_version()}.\n"
    publish("docs/oracle.md", "speed", "\n".join([comparisons, other_results, machine]))


if __name__ == "__main__":
    main()
