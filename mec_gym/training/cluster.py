"""Executes runs on a Dask cluster, and chooses between a cluster and local processes."""

import threading
import time
import warnings
from collections.abc import Callable, Generator
from functools import partial
from typing import TypeAlias

from mec_gym.support.checks import check_integer, import_optional
from mec_gym.support.cores import usable_cores
from mec_gym.training.processes import RunFunction, RunFunctions, RunOutcome, call_catching_errors, run_locally

# A runner calls the functions, and yields the outcome of each as soon as it ends.
Runner: TypeAlias = Callable[[RunFunctions], Generator[RunOutcome, None, None]]

_MAX_WORKERS = 1024
_CONNECT_TIMEOUT_S = 15
_POLL_INTERVAL_S = 0.5
# The threads of a process share its global random generators, so its runs take turns.
_ONE_RUN_AT_A_TIME = threading.Lock()
# `multiprocessing` raises a plain `AssertionError` in this case, so only this text identifies it.
_DAEMON_ERROR_TEXT = "daemonic processes are not allowed to have children"
_DAEMON_HINT = (
    "Dask's workers are daemons, which cannot start processes. Start them with the environment variable "
    "DASK_DISTRIBUTED__WORKER__DAEMON=False, or keep the environments in one process, as make_env(num_envs=...) does."
)


def make_runner(workers: int | None, scheduler: str | None, min_workers: int = 1) -> Runner:
    """Return a runner for the cluster at `scheduler`, or else for `workers` local processes.

    By default there is one local process for each usable core.
    """
    if scheduler is not None:
        if workers is not None:
            raise ValueError("Give workers or a scheduler, not both: a cluster uses all its own workers.")
        return partial(run_on_cluster, scheduler=scheduler)

    if workers is None:
        workers = usable_cores()
    workers = check_integer("workers", workers, min_workers, _MAX_WORKERS)
    return partial(run_locally, workers=workers)


def run_on_cluster(functions: RunFunctions, scheduler: str) -> Generator[RunOutcome, None, None]:
    """Yield the outcome of each run when it arrives. Dask gives the runs of a lost worker to the other workers."""
    if not functions:
        return
    distributed = import_optional("distributed", "cluster", "A scheduler")
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"No Dask scheduler answers at {scheduler!r} (tcp://HOST:PORT): {error}") from error

    with client:
        keys_by_future = {}
        for key, function in functions.items():
            future = client.submit(_run_in_worker, function, pure=False)
            keys_by_future[future] = key

        last_warning = None
        while keys_by_future:
            warning = _workers_warning(client.nthreads(), scheduler)
            if warning is not None and warning != last_warning:
                warnings.warn(warning, stacklevel=3)
            last_warning = warning

            time.sleep(_POLL_INTERVAL_S)
            finished = [future for future in keys_by_future if future.done()]
            for future in finished:
                key = keys_by_future.pop(future)
                result_and_error, dask_error = call_catching_errors(future.result)
                if dask_error is None:
                    yield RunOutcome(key, *result_and_error)
                else:
                    yield RunOutcome(key, error=dask_error)


def _workers_warning(threads_by_worker: dict[str, int], scheduler: str) -> str | None:
    """Return a warning if the cluster has no workers, or has workers whose extra threads would stay idle."""
    command = f"dask worker {scheduler} --nthreads 1"
    if not threads_by_worker:  # This is not an error, since a batch system may still start some.
        return f"The Dask scheduler at {scheduler} has no workers, so the runs wait. Start one with: {command}"
    max_threads = max(threads_by_worker.values())
    if max_threads > 1:
        return (
            f"A Dask worker has {max_threads} threads. Threads share the global random generators, so each process "
            f"does one run at a time, and seeds repeat. To use every core, start workers with: {command} --nworkers N"
        )
    return None


def _run_in_worker(function: RunFunction) -> tuple[object, str | None]:
    """Call the function on a Dask worker, and return its result and its error message."""
    with _ONE_RUN_AT_A_TIME:
        result, error = call_catching_errors(function)
    if error is not None and _DAEMON_ERROR_TEXT in error:
        error = f"{error}. {_DAEMON_HINT}"
    return result, error
