"""Score through wrappers that live in a worker process of a vector environment, by calling them in that process."""

import gc
import os
import pickle
import traceback
from functools import partial
from typing import Any

import cloudpickle
import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv

from mec_gym.envs.single import MecEnv
from mec_gym.interop.wrapped_env import WrappedEnv
from mec_gym.interop.wrappers import split_wrappers

# An error of another type reaches the main process as a `RuntimeError`, since its constructor may need more arguments.
_ERROR_TYPES_KEPT = (ValueError, TypeError, AttributeError)

# A worker process fills this cache, so that it searches for its environment's wrappers only once.
_wrapped_by_bare_env: dict[MecEnv, WrappedEnv] = {}


class WorkerEnvProxy:
    """A proxy for the `WrappedEnv` in worker `index` of an `AsyncVectorEnv` or a `SubprocVecEnv`.

    It has the public methods of `WrappedEnv`, and runs each call in the worker process.
    """

    def __init__(self, envs: Any, index: int) -> None:
        self._envs = envs
        self._index = index

    def __getattr__(self, method: str) -> Any:
        if method.startswith("_"):
            raise AttributeError(method)
        return partial(self._call, method)

    def _call(self, method: str, *arguments: object) -> Any:
        if self._envs.closed:
            raise ValueError("The wrappers were in a process that is now closed. Name them with wrappers=.")

        # The arguments and the result are pickled here and not by the library. Tasks and results may hold lambdas,
        # and an error while pickling would end the worker.
        process_id = self._envs.processes[self._index].pid
        call = partial(_call_in_worker, process_id, method, cloudpickle.dumps(arguments))
        if isinstance(self._envs, AsyncVectorEnv):
            pickled_result = self._envs.call("apply_function", call)[self._index]
        else:
            pickled_result = self._envs.env_method("apply_function", call, indices=self._index)[0]

        result = pickle.loads(pickled_result)
        if isinstance(result, Exception):
            raise result
        return result


def _call_in_worker(process_id: int, method: str, pickled_arguments: bytes, bare: MecEnv) -> bytes:
    """Call a method of the worker's `WrappedEnv`. Return the pickled result, or the pickled error."""
    if os.getpid() != process_id:  # Gymnasium sends a call to every worker, and only one is meant.
        return b""

    try:
        if bare not in _wrapped_by_bare_env:
            _wrapped_by_bare_env[bare] = WrappedEnv(_find_outermost_wrapper(bare), bare)
        bound_method = getattr(_wrapped_by_bare_env[bare], method)
        result = bound_method(*pickle.loads(pickled_arguments))
        return cloudpickle.dumps(result)
    except Exception as error:
        error_type = type(error) if type(error) in _ERROR_TYPES_KEPT else RuntimeError
        error_to_send = error_type(f"{error} ({type(error).__name__} in the environment's worker process)")
        error_to_send.add_note(f"In the worker: {traceback.format_exc()}")
        return pickle.dumps(error_to_send)


def _find_outermost_wrapper(bare: MecEnv) -> object:
    """Return the outermost wrapper around `bare`, or `bare` itself if it has none.

    A call from the vector environment reaches only the bare environment, which holds no reference to its wrappers. They
    are therefore looked up among the objects that the garbage collector tracks.
    """
    gc.collect()
    chains = []
    for candidate in gc.get_objects():
        if issubclass(type(candidate), gym.Wrapper) and "env" in vars(candidate):
            wrappers, innermost = split_wrappers(candidate)
            if innermost is bare:
                chains.append(wrappers)
    if not chains:
        return bare

    # Each wrapper starts one chain. If there are more chains than the longest has wrappers, some lie outside it.
    longest_chain = max(chains, key=len)
    if len(chains) > len(longest_chain):
        raise ValueError("The environment is in two sets of wrappers. Score it with a ScoredEnv")
    return longest_chain[0]
