"""Turns whatever a user gives as a learner into a `NamedLearner`, which can be sent to a worker process."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import cloudpickle

from mec_gym.support.checks import accepts_arguments, check_choice, import_callable, import_optional
from mec_gym.support.versions import versions

# A learner is called as `learn(make_env, steps, seed)`, and returns a policy.
LearnFunction: TypeAlias = Callable[[Any, int, int], Any]
LearnLoader: TypeAlias = Callable[[], LearnFunction]
BUILT_IN_LEARNERS = ("frugal", "ppo", "sb3-ppo", "sac", "td3", "dqn")


class NamedLearner(NamedTuple):
    """A learner with what identifies it. A study tells learners apart by `name` and `settings`, never by their code.

    Attributes:
        name: the learner's label in the tables.
        load: returns the learner's function. It is called in the process that runs the learner.
        settings: the user's own description of this version of the learner, such as a dict or a dataclass.
    """

    name: str
    load: LearnLoader
    settings: object


def resolve_learner(
    learn: LearnFunction | str, name: str | None, settings: object, workers: int | None, scheduler: str | None
) -> NamedLearner:
    """Check a learner, and fill in its default name and settings. The arguments are those of `benchmark_learner`."""
    if name is not None and not (isinstance(name, str) and name.strip()):
        raise ValueError(f"name must be some text, got {name!r}.")
    if isinstance(learn, str) and ":" not in learn:
        return _built_in_learner(learn, name or learn, settings, scheduler)

    function = import_callable(learn) if isinstance(learn, str) else learn
    # The three values stand for `make_env`, `steps` and `seed`.
    if not callable(function) or not accepts_arguments(function, None, 1, 0):
        built_in_names = ", ".join(BUILT_IN_LEARNERS)
        raise TypeError(f"A learner is learn(make_env, steps, seed), or one of {built_in_names}. Got {learn!r:.80}.")

    unbound_function = function.func if isinstance(function, partial) else function
    function_name = getattr(unbound_function, "__name__", type(unbound_function).__name__)
    if name is None:
        name = function_name
    if settings is None:
        settings = {"function": function_name} | _bound_arguments(function)

    if workers == 0:  # The learner runs in this process, so it need not be picklable.
        return NamedLearner(name, lambda: function, settings)
    return NamedLearner(name, _picklable_loader(function, unbound_function), settings)


def built_in_settings(algorithm: str, version: str | None) -> dict[str, str | None]:
    """Return the settings that identify a built-in learner of one release of this package."""
    return {"algorithm": algorithm, "mec-gym": version}


def _built_in_learner(algorithm: str, name: str, settings: object, scheduler: str | None) -> NamedLearner:
    check_choice("learner, which may also be 'module:function',", algorithm, BUILT_IN_LEARNERS)
    if settings is not None:
        raise ValueError(f"settings describe a learner of your own, and would change nothing in {algorithm}.")
    if scheduler is None:  # On a cluster, only the workers need Stable-Baselines3.
        import_optional("stable_baselines3", "train", f"The learner {algorithm}")
    version = versions().get("mec-gym")
    return NamedLearner(name, partial(_load_built_in, algorithm), built_in_settings(algorithm, version))


def _load_built_in(algorithm: str) -> LearnFunction:
    import_optional("stable_baselines3", "train", f"The learner {algorithm}")
    from mec_gym.training.on_budget import learn

    return partial(learn, algorithm)


def _bound_arguments(function: LearnFunction) -> dict[str, object]:
    """Return the arguments that `functools.partial` has bound to the function, if any."""
    if not isinstance(function, partial):
        return {}
    positional = {f"argument {number}": value for number, value in enumerate(function.args, 1)}
    return positional | function.keywords


def _picklable_loader(function: LearnFunction, unbound_function: object) -> LearnLoader:
    """Return a loader that recreates the function in another process."""
    try:
        pickled = cloudpickle.dumps(function)
    except Exception as error:  # Each object that the function holds may refuse pickling with its own kind of error.
        raise TypeError(
            f"The learner cannot be sent to a worker ({error}). Make such objects inside it, or pass workers=0."
        ) from error
    return partial(_load_pickled, pickled, _import_folder(unbound_function))


def _import_folder(function: object) -> str | None:
    """Return the folder from which the function's module is imported. It may not be on a new process's path."""
    module_name = getattr(function, "__module__", None) or ""
    module_file = getattr(sys.modules.get(module_name), "__file__", None)
    if not module_file:
        return None

    # The module `a.b.c` is the file `FOLDER/a/b/c.py`, so the folder lies one level higher for each dot.
    package_depth = module_name.count(".")
    parents = Path(module_file).parents
    if package_depth >= len(parents):
        return None
    return str(parents[package_depth])


def _load_pickled(pickled: bytes, import_folder: str | None) -> LearnFunction:
    if import_folder is not None and import_folder not in sys.path:
        sys.path.append(import_folder)
    return cloudpickle.loads(pickled)
