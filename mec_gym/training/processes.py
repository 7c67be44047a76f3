"""Executes runs on this machine. Each has a process of its own, so that killing one does not fail the others."""

import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import contextmanager
from multiprocessing import get_context, parent_process
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, NamedTuple, TypeAlias

import cloudpickle

from mec_gym.support.exits import Terminated, exit_message

# A run is a function without arguments. The caller chooses the type of its result, and of the key that identifies it.
RunFunction: TypeAlias = Callable[[], Any]
RunFunctions: TypeAlias = Mapping[Any, RunFunction]


class RunOutcome(NamedTuple):
    """A run that has ended: its key, and either what it returned or its error message."""

    key: Any
    result: Any = None
    error: str | None = None


def call_catching_errors(function: RunFunction) -> tuple[Any, str | None]:
    """Return `(result, None)` if the call succeeds, and `(None, error message)` if it fails."""
    try:
        return function(), None
    except Terminated:
        raise
    except SystemExit as stop:
        return None, exit_message(stop)
    except Exception as error:  # Whatever one run raises, the others must continue.
        return None, f"{type(error).__name__}: {error}"


def run_locally(functions: RunFunctions, workers: int) -> Generator[RunOutcome, None, None]:
    """Call the functions in up to `workers` processes at a time, and yield each outcome when its run ends.

    No worker outlives this process, however this process ends. With 0 workers, the functions are called in this one.
    """
    if workers == 0:
        for key, function in functions.items():
            result, error = call_catching_errors(function)
            yield RunOutcome(key, result, error)
        return

    waiting_keys = deque(functions)
    # This maps the connection that receives a run's result to the run's key and its process.
    running: dict[Connection, tuple[object, BaseProcess]] = {}
    try:
        while waiting_keys or running:
            while waiting_keys and len(running) < workers:
                key = waiting_keys.popleft()
                receiver, process = _start_worker(functions[key])
                running[receiver] = (key, process)

            ready = wait(list(running))
            finished = [receiver for receiver in running if receiver in ready]
            for receiver in finished:
                key, process = running[receiver]
                outcome = _receive_outcome(receiver, key, process)
                del running[receiver]
                yield outcome
    finally:
        for _, process in running.values():
            process.kill()
            process.join()


def _start_worker(function: RunFunction) -> tuple[Connection, BaseProcess]:
    """Start a process that calls the function. Return the connection that receives its result, and the process."""
    context = get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_worker_main, args=(cloudpickle.dumps(function), sender))
    # Our copy of the sender is closed, so that the receiver meets the end of the file if the worker dies.
    with sender, _one_thread_in_new_processes():
        process.start()
    return receiver, process


@contextmanager
def _one_thread_in_new_processes() -> Iterator[None]:
    """Set `OMP_NUM_THREADS` to 1 for the processes that start in this block, since each core has a run of its own.

    BLAS and torch read the variable when they are imported, which is before any code of the run could set it.
    """
    if "OMP_NUM_THREADS" in os.environ:  # The user's own setting is kept.
        yield
        return
    os.environ["OMP_NUM_THREADS"] = "1"
    try:
        yield
    finally:
        del os.environ["OMP_NUM_THREADS"]


def _receive_outcome(receiver: Connection, key: object, process: BaseProcess) -> RunOutcome:
    """Read a worker's result, or explain why it sent none, and wait for its process to end."""
    try:
        with receiver:
            result, error = cloudpickle.loads(receiver.recv_bytes())
        return RunOutcome(key, result, error)
    except EOFError:
        process.join()
        status = process.exitcode
        if status is not None and status < 0:
            return RunOutcome(
                key, error=f"Its process was killed by signal {-status}, as happens when memory runs out."
            )
        advice = 'A script must start runs under `if __name__ == "__main__":`.'
        return RunOutcome(key, error=f"Its process ended with status {status}. {advice}")
    finally:
        process.join()


def _worker_main(pickled_function: bytes, sender: Connection) -> None:
    """Call the function in a worker process, and send back its result and its error message."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches every process, and the parent handles it.
    threading.Thread(target=_exit_when_parent_ends, daemon=True).start()

    def load_and_call() -> object:
        # Unpickling imports the user's modules, so it can fail like any other part of the run.
        function = cloudpickle.loads(pickled_function)
        return function()

    result_and_error = call_catching_errors(load_and_call)
    sender.send_bytes(cloudpickle.dumps(result_and_error))


def _exit_when_parent_ends() -> None:
    parent = parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
