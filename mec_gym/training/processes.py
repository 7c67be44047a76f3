"""Runs on this machine, each in a process of its own, so that a killed one fails no other."""

import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Hashable, Iterator, Mapping
from contextlib import contextmanager
from multiprocessing import get_context, parent_process
from multiprocessing.connection import Connection, wait
from typing import Any, NamedTuple, TypeAlias

import cloudpickle

from mec_gym.support.exits import Terminated, exit_message

Works: TypeAlias = Mapping[Hashable, Callable[[], Any]]


class Outcome(NamedTuple):
    """A run that has ended: its key, and what it returned or what went wrong."""

    key: Any
    result: Any = None
    error: str | None = None


def error_text(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def attempt(work: Callable[[], Any]) -> tuple[Any, str | None]:
    try:
        return work(), None
    except Terminated:
        raise
    except SystemExit as stop:
        return None, exit_message(stop)
    except Exception as error:  # Whatever one run raises, the others go on.
        return None, error_text(error)


def run_locally(works: Works, workers: int) -> Generator[Outcome, None, None]:
    """Yield each run as it ends. No process outlives this one, however that ends. With no workers, they run here."""
    if not workers:
        yield from (Outcome(key, *attempt(work)) for key, work in works.items())
        return
    context, waiting = get_context("spawn"), deque(works)
    running: dict[Any, tuple[Hashable, Any]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                key, (answer, sender) = waiting.popleft(), context.Pipe(duplex=False)
                process = context.Process(target=_work, args=(cloudpickle.dumps(works[key]), sender))
                with sender, _one_thread_in_new_processes():
                    process.start()
                running[answer] = key, process
            for ready in wait(list(running)):
                outcome = _outcome(ready, *running[ready])
                del running[ready]
                yield outcome
    finally:
        for _, process in running.values():
            process.kill()
            process.join()


@contextmanager
def _one_thread_in_new_processes() -> Iterator[None]:
    """Each core has a run of its own. BLAS and torch read the variable as they load, before any code of the run."""
    if "OMP_NUM_THREADS" in os.environ:  # The user's choice holds.
        yield
        return
    os.environ["OMP_NUM_THREADS"] = "1"
    try:
        yield
    finally:
        del os.environ["OMP_NUM_THREADS"]


def _outcome(answer: Any, key: Hashable, process: Any) -> Outcome:
    try:
        with answer:
            return Outcome(key, *cloudpickle.loads(answer.recv_bytes()))
    except EOFError:
        process.join()
        if (code := process.exitcode) < 0:
            return Outcome(key, error=f"Its process was killed by signal {-code}, as happens when memory runs out.")
        guard = 'A script must start runs under `if __name__ == "__main__":`.'
        return Outcome(key, error=f"Its process ended with status {code}. {guard}")
    finally:
        process.join()


def _work(pickled: bytes, sender: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches every process, and the parent deals with it.
    threading.Thread(target=_end_with_parent, daemon=True).start()
    sender.send_bytes(cloudpickle.dumps(attempt(lambda: cloudpickle.loads(pickled)())))


def _end_with_parent() -> None:
    parent = parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
