"""An environment in a vector's worker process, played where it lives."""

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
from mec_gym.interop.loan import Wrapped
from mec_gym.interop.wrappers import peel

# In a worker: its environment, once found.
_found: dict[MecEnv, Wrapped] = {}


class Worker:
    """Stands for the `Wrapped` in worker `index` of an `AsyncVectorEnv` or a `SubprocVecEnv`."""

    def __init__(self, envs: Any, index: int) -> None:
        self._envs, self._index = envs, index

    def __getattr__(self, method: str) -> Any:
        if method.startswith("_"):
            raise AttributeError(method)
        return partial(self._call, method)

    def _call(self, method: str, *arguments: object) -> Any:
        envs, index = self._envs, self._index
        if envs.closed:
            raise ValueError("The wrappers were in a process that is now closed. Name them with wrappers=.")
        # Our own pickles, since tasks and answers may hold lambdas, and an error would end the worker.
        call = partial(_run, envs.processes[index].pid, method, cloudpickle.dumps(arguments))
        if isinstance(envs, AsyncVectorEnv):
            answer = pickle.loads(envs.call("passed_to", call)[index])
        else:
            answer = pickle.loads(envs.env_method("passed_to", call, indices=index)[0])
        if isinstance(answer, Exception):
            raise answer
        return answer


def _run(process_id: int, method: str, arguments: bytes, bare: MecEnv) -> bytes:
    if os.getpid() != process_id:  # Gymnasium calls every worker.
        return b""
    try:
        if bare not in _found:
            _found[bare] = Wrapped(_outermost(bare), bare)
        return cloudpickle.dumps(getattr(_found[bare], method)(*pickle.loads(arguments)))
    except Exception as error:
        kind = type(error) if type(error) in (ValueError, TypeError, AttributeError) else RuntimeError
        sent = kind(f"{error} ({type(error).__name__} in the environment's worker process)")
        sent.add_note(f"In the worker: {traceback.format_exc()}")
        return pickle.dumps(sent)


def _outermost(bare: MecEnv) -> object:
    """A library's call reaches the bare environment, which does not know its wrappers. The garbage collector does."""
    gc.collect()
    wrappers = [one for one in gc.get_objects() if issubclass(type(one), gym.Wrapper) and "env" in vars(one)]
    chains = [layers for layers, inner in map(peel, wrappers) if inner is bare]
    longest = max(chains, key=len, default=[bare])
    if len(chains) > len(longest):
        raise ValueError("The environment is in two sets of wrappers. Score it with a ScoredEnv")
    return longest[0]
