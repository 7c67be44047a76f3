"""Runs slow jobs that release the GIL on all usable cores.

It uses threads and not processes, because threads need no `__main__` guard and can start inside any worker process.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from mec_gym.support.cores import usable_cores
from mec_gym.support.progress import progress_bar

JobResult = TypeVar("JobResult")
_shows_progress = ContextVar("shows_progress", default=False)


@contextmanager
def show_job_progress(show: bool) -> Iterator[None]:
    """Set whether `run_in_threads` shows a progress bar inside this context."""
    token = _shows_progress.set(show)
    try:
        yield
    finally:
        _shows_progress.reset(token)


def run_in_threads(label: str, jobs: Sequence[Callable[[], JobResult]], max_threads: int) -> list[JobResult]:
    """Run the jobs and return their results in order. An error or an interrupt cancels those that have not started."""
    thread_count = min(usable_cores(), max_threads)
    pool = ThreadPoolExecutor(max(thread_count, 1))
    results = []
    try:
        with progress_bar(label, len(jobs), _shows_progress.get()) as update:
            futures = [pool.submit(job) for job in jobs]
            for future in futures:
                results.append(future.result())
                update(len(results))
    finally:
        pool.shutdown(cancel_futures=True)
    return results
