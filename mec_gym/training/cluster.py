"""Runs on a Dask cluster, or else on this machine."""

import threading
import time
import warnings
from collections.abc import Callable, Generator
from functools import partial
from typing import Any

from mec_gym.support.checks import require, whole
from mec_gym.support.cores import usable_cores
from mec_gym.training.processes import Outcome, Works, attempt, run_locally

_CONNECT_TIMEOUT_S, _POLL_S = 15, 0.5
# The threads of a process share its global random generators, so its runs take turns.
_ONE_RUN_AT_A_TIME = threading.Lock()
_DAEMON_REFUSAL = "daemonic processes are not allowed to have children"
_DAEMON_HINT = (
    "Dask's workers are daemons, which cannot start processes. Start them with the environment variable "
    "DASK_DISTRIBUTED__WORKER__DAEMON=False, or keep the environments in one process, as make_env(num_envs=...) does."
)


def runner(
    workers: int | None, scheduler: str | None, least: int = 1
) -> Callable[[Works], Generator[Outcome, None, None]]:
    """What runs the works: the cluster at `scheduler`, or else `workers` processes, by default one a core."""
    if scheduler is None:
        return partial(
            run_locally, workers=whole("workers", usable_cores() if workers is None else workers, least, 1024)
        )
    if workers is not None:
        raise ValueError("Give workers or a scheduler, not both: a cluster uses all its own workers.")
    return partial(run_on_cluster, scheduler=scheduler)


def run_on_cluster(works: Works, scheduler: str) -> Generator[Outcome, None, None]:
    """Yield each run once its result is back. Dask gives the runs of a lost worker to the others."""
    if not works:
        return
    distributed = require("distributed", "cluster", "A scheduler")
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"No Dask scheduler answers at {scheduler!r} (tcp://HOST:PORT): {error}") from error
    with client:
        futures = {client.submit(_run_in_worker, work, pure=False): key for key, work in works.items()}
        last_warning = None
        while futures:
            warning = _workers_warning(client.nthreads(), scheduler)
            if warning is not None and warning != last_warning:
                warnings.warn(warning, stacklevel=3)
            last_warning = warning
            time.sleep(_POLL_S)
            for future in [future for future in futures if future.done()]:
                key = futures.pop(future)
                answer, dask_error = attempt(future.result)
                if dask_error is None:
                    yield Outcome(key, *answer)
                else:
                    yield Outcome(key, error=dask_error)


def _workers_warning(threads_by_worker: dict[str, int], scheduler: str) -> str | None:
    command = f"dask worker {scheduler} --nthreads 1"
    if not threads_by_worker:  # This is no error, since a batch system may yet start some.
        return f"The Dask scheduler at {scheduler} has no workers, so the runs wait. Start one with: {command}"
    most_threads = max(threads_by_worker.values())
    if most_threads > 1:
        return (
            f"A Dask worker has {most_threads} threads. Threads share the global random generators, so each process "
            f"does one run at a time, and seeds repeat. To use every core, start workers with: {command} --nworkers N"
        )
    return None


def _run_in_worker(work: Callable[[], Any]) -> tuple[Any, str | None]:
    """What the run returned, and what went wrong."""
    with _ONE_RUN_AT_A_TIME:
        result, error = attempt(work)
    if error is not None and _DAEMON_REFUSAL in error:
        error = f"{error}. {_DAEMON_HINT}"
    return result, error
