"""Whatever a user names as a learner, made ready to send to a worker."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import cloudpickle

from mec_gym.support.checks import choice, import_callable, require, takes
from mec_gym.support.versions import versions

Learn: TypeAlias = Callable[[Any, int, int], Any]
LearnLoader: TypeAlias = Callable[[], Learn]
BUILT_IN = ("frugal", "ppo", "sb3-ppo", "sac", "td3", "dqn")


class Learner(NamedTuple):
    """A study tells learners apart by `name` and `settings`, which the user states. It does not look at their code.

    Attributes:
        load: gives the function, in the process that runs it.
        settings: the user's own object, such as a dict or a dataclass.
    """

    name: str
    load: LearnLoader
    settings: object


def learner_of(
    learn: Learn | str, name: str | None, settings: object, workers: int | None, scheduler: str | None
) -> Learner:
    if name is not None and not (isinstance(name, str) and name.strip()):
        raise ValueError(f"name must be some text, got {name!r}.")
    if isinstance(learn, str) and ":" not in learn:
        return _built_in_learner(learn, name or learn, settings, scheduler)
    function = import_callable(learn) if isinstance(learn, str) else learn
    if not callable(function) or not takes(function, None, 1, 0):
        raise TypeError(
            f"A learner is learn(make_env, steps, seed), or one of {', '.join(BUILT_IN)}. Got {learn!r:.80}."
        )
    inner = function.func if isinstance(function, partial) else function
    function_name = getattr(inner, "__name__", type(inner).__name__)
    if settings is None:
        settings = {"function": function_name} | _bound_arguments(function)
    if workers == 0:
        return Learner(name or function_name, lambda: function, settings)
    return Learner(name or function_name, _packed(function, inner), settings)


def built_in_settings(algorithm: str, version: str | None) -> dict[str, str | None]:
    return {"algorithm": algorithm, "mec-gym": version}


def _built_in_learner(algorithm: str, name: str, settings: object, scheduler: str | None) -> Learner:
    choice("learner, which may also be 'module:function',", algorithm, BUILT_IN)
    if settings is not None:
        raise ValueError(f"settings describe a learner of your own, and would change nothing in {algorithm}.")
    if scheduler is None:
        require("stable_baselines3", "train", f"The learner {algorithm}")
    return Learner(name, partial(_built_in, algorithm), built_in_settings(algorithm, versions().get("mec-gym")))


def _bound_arguments(function: Learn) -> dict[str, object]:
    """Those that `functools.partial` holds."""
    if not isinstance(function, partial):
        return {}
    positional = {f"argument {number}": value for number, value in enumerate(function.args, 1)}
    return positional | function.keywords


def _built_in(algorithm: str) -> Learn:
    require("stable_baselines3", "train", f"The learner {algorithm}")
    from mec_gym.training.on_budget import learn

    return partial(learn, algorithm)


def _packed(function: Learn, inner: object) -> LearnLoader:
    """With the folder that its module is in, which may not be on a new process's path."""
    try:
        pickled = cloudpickle.dumps(function)
    except Exception as error:  # Any object that it holds may refuse in its own way.
        raise TypeError(
            f"The learner cannot be sent to a worker ({error}). Make such objects inside it, or pass workers=0."
        ) from error
    module = getattr(inner, "__module__", None) or ""
    folders = Path(getattr(sys.modules.get(module), "__file__", None) or "").parents
    return partial(_unpacked, pickled, [str(folder) for folder in folders[module.count(".") :][:1]])


def _unpacked(pickled: bytes, folders: list[str]) -> Learn:
    sys.path.extend(folder for folder in folders if folder not in sys.path)
    return cloudpickle.loads(pickled)
