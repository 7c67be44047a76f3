"""Register tasks, here and with Gymnasium, and build the task that an id stands for."""

import inspect
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib import metadata
from typing import Any, TypeVar

import gymnasium as gym
from gymnasium.envs.registration import parse_env_id

from mec_gym.core import Baseline, Entry, Problem
from mec_gym.support.checks import (
    Array,
    accepts_arguments,
    check_choice,
    check_integer,
    import_users_module,
    unknown_name_message,
)
from mec_gym.support.notes import warn

ENTRY_POINTS = "mec_gym.tasks"
TASKS: dict[str, Entry] = {}
_SINGLE_ENV = "mec_gym.envs.single:MecEnv"
_VECTOR_ENV = "mec_gym.envs.vector:MecVectorEnv"
_ProblemType = TypeVar("_ProblemType", bound=Problem)
_VERSIONED_ID = re.compile(r"[\w./-]+-v\d+")
# `gymnasium.make` adds these wrappers by itself, and they only check how an environment is used.
_CHECKING_WRAPPERS = (gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker)


class UnknownOptionError(TypeError, ValueError):
    """A task was given an option that it does not have.

    Libraries that probe for options, such as TorchRL, expect the `TypeError` and the wording that Python itself uses.
    """


def register(
    task: type[Problem],
    policies: Mapping[str, Callable[[Any, Array], Array]] | None = None,
    *,
    suite_episodes: int = 100,
    board_options: tuple[str, ...] = (),
) -> None:
    """Give a task its single and vector environments, its flags, scores, training and a board.

    Args:
        task: a subclass of `Problem`, such as a `Task`. Registering its `env_id` again replaces it, unless the id
            is another package's.
        policies: built-in rules by name, each `rule(task, observations) -> actions` on a batch. `random` is added
            automatically, and so is `oracle` if the reference can be played. The automatic oracle of a `Task` plays
            `optimal_allocation` when it is scored, and cannot give actions.
        suite_episodes: how many episodes of each preset `benchmark` plays.
        board_options: the options that choose among its boards, since they change the spaces.

    Example:
        >>> class Always(type(gym.make("MecBinary-v0").unwrapped.task)):
        ...     env_id = "Always-v0"
        >>> mec_gym.register(Always, {"home": lambda task, observations: np.zeros(len(observations), int)})
        >>> mec_gym.policy_names("Always-v0")
        ['oracle', 'home', 'random']
    """
    is_problem_class = isinstance(task, type) and issubclass(task, Problem)
    if not (is_problem_class and isinstance(vars(task).get("env_id"), str)):
        raise TypeError(f"register takes a subclass of Problem or Task with its own env_id, got {task!r}.")
    task.check_definition()
    parse_env_id(task.env_id)

    registered = TASKS.get(task.env_id)
    is_built_in = registered is not None and registered.task.__module__.startswith("mec_gym.")
    if is_built_in or _is_foreign_id(task.env_id):
        raise ValueError(f"The id {task.env_id} is taken. Give {task.__name__} another env_id.")

    baselines = {}
    for name, rule in (policies or {}).items():
        if not (callable(rule) and accepts_arguments(rule, None, None)):
            raise TypeError(f"The policy {name!r} must be a function rule(task, observations), on a batch of them.")
        baselines[name] = Baseline.of(rule, uses_oracle=name == "oracle")

    board_options = tuple(board_options)
    for name in board_options:
        check_choice("board option", name, options_of(task))
    suite_episodes = check_integer("suite_episodes", suite_episodes, 1)
    add_entry(Entry(task, baselines, suite_episodes, board_options=board_options))


def add_entry(entry: Entry) -> None:
    """Register a task's entry without checking it."""
    env_id = entry.task.env_id
    # Gymnasium comes first, so that an id which it refuses is not added to `TASKS`.
    _register_with_gymnasium(env_id, _importable_id_of(entry.task))
    TASKS[env_id] = entry


def _register_with_gymnasium(env_id: str, importable: str) -> None:
    if env_id not in gym.registry:
        gym.register(env_id, _SINGLE_ENV, vector_entry_point=_VECTOR_ENV, kwargs={"task": importable})


def _is_foreign_id(env_id: str) -> bool:
    """Return whether Gymnasium has registered the id for anything other than our task of that name."""
    spec = gym.registry.get(env_id)
    if spec is None:
        return False
    task_id = str(spec.kwargs.get("task")).rpartition(":")[2]
    return spec.entry_point != _SINGLE_ENV or task_id != env_id


def importable_id(env_id: str) -> str:
    """Return the id for use in another process. A user's task gets `module:Id`, so that its module is imported."""
    return _importable_id_of(TASKS[env_id].task)


def _importable_id_of(task: type[Problem]) -> str:
    if task.__module__ == "__main__" or task.__module__.startswith("mec_gym."):
        return task.env_id
    return f"{task.__module__}:{task.env_id}"


def register_installed_ids() -> None:
    """Let `gymnasium.make` find the tasks that installed packages list as entry points.

    An entry point that is named after its id is imported only when that id is made. Any other must be imported now,
    since only its module knows the id.
    """
    for entry_point in metadata.entry_points(group=ENTRY_POINTS):
        # The package itself may be what is importing mec_gym, and is then not ready to be imported from.
        is_being_imported = entry_point.module.partition(".")[0] in sys.modules
        with _warn_on_failure(entry_point):
            if _VERSIONED_ID.fullmatch(entry_point.name):
                _register_with_gymnasium(entry_point.name, f"{entry_point.module}:{entry_point.name}")
            elif not is_being_imported:
                import_users_module(entry_point.module)


def load_installed_tasks() -> None:
    """Import the modules that installed packages list as holding tasks."""
    for entry_point in metadata.entry_points(group=ENTRY_POINTS):
        with _warn_on_failure(entry_point):
            entry_point.load()


@contextmanager
def _warn_on_failure(entry_point: metadata.EntryPoint) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # One broken package must not stop the other tasks.
        warn([f"The task {entry_point.name} ({entry_point.value}) is installed, and failed to load: {error!r}."])


def registered_id(env_id: object) -> str:
    """Return the registered id without any `module:` prefix, after importing that module if necessary.

    The result is the id of a task, or any other id that Gymnasium knows. An unknown id is an error.
    """
    module, _, name = str(env_id).rpartition(":")
    if module and name not in TASKS:
        try:
            import_users_module(module)
        except (ImportError, TypeError) as error:
            raise ValueError(f"Cannot load the environment {env_id!r}: {error}. Expected 'module:Id'.") from error
    if name not in TASKS and not _is_foreign_id(name):
        load_installed_tasks()
    if _is_foreign_id(name):
        return name
    return check_choice("environment", name, TASKS)


def entry_of(task: Problem | str) -> Entry:
    """Return the entry of a task or of an id. The id may be one that a user registered around a task."""
    env_id = task.env_id if isinstance(task, Problem) else registered_id(task)
    if env_id in TASKS:
        return TASKS[env_id]
    inner_task = task_inside(gym.make(env_id), env_id)
    return TASKS[inner_task.env_id]


def options_of(task_type: type[Problem]) -> dict[str, inspect.Parameter]:
    """Return a task's options, which are its arguments and, if it takes `**options`, those of its bases."""
    options: dict[str, inspect.Parameter] = {}
    for base in task_type.__mro__:
        if not issubclass(base, Problem) or "__init__" not in vars(base):
            continue
        passes_options_on = False
        for name, parameter in inspect.signature(base).parameters.items():
            if parameter.kind == parameter.VAR_KEYWORD:
                passes_options_on = True
            else:
                options.setdefault(name, parameter)
        if not passes_options_on:
            break
    return options


def default_scenario(task_type: type[Problem]) -> Any:
    """Return the scenario that a task has when none is given, such as `bursty` for the cell queue."""
    option = options_of(task_type).get("scenario")
    if option is None or option.default is option.empty:
        return task_type.scenario_format().default
    return option.default


def make_task(env_id: str, /, **options: Any) -> Problem:
    """Build the task of an id. If the id was registered with wrappers around a task, those are left out."""
    env_id = registered_id(env_id)
    if env_id in TASKS:
        return build_task(TASKS[env_id].task, options)

    env = gym.make(env_id, **options)
    wrapper_names = ", ".join(_added_wrapper_names(env))
    if wrapper_names:
        warn([f"{env_id} puts {wrapper_names} around its task, and they are left out here."])
    return task_inside(env, env_id)


def build_task(task_type: type[_ProblemType], options: Mapping[str, Any]) -> _ProblemType:
    """Build a task of the class `task_type`, and check both its options and the result."""
    known_options = options_of(task_type)
    for name in options:
        if name not in known_options:
            raise _unknown_option_error(task_type, name, known_options)

    task = task_type(**options)
    if not hasattr(task, "options"):
        raise TypeError(f"{task_type.__name__}.__init__ must call super().__init__(**options).")
    task.check_instance()

    # Runs and reports build the task again from its options, so any that the task did not record are added.
    for name, value in options.items():
        if name not in task.options and value != known_options[name].default:
            task.options[name] = value
    return task


def _unknown_option_error(
    task_type: type[Problem], name: str, known_options: Mapping[str, inspect.Parameter]
) -> UnknownOptionError:
    table = task_type.scenario_format().table_of(name)
    if table is None:
        advice = unknown_name_message(f"{task_type.env_id} option", name, known_options)
    else:
        advice = f"{name} is a key of the scenario, so write scenario={{{table!r}: {{{name!r}: ...}}}}."
    return UnknownOptionError(f"{advice} (The environment got an unexpected keyword argument {name!r}.)")


def task_inside(env: gym.Env[Any, Any], env_id: str) -> Problem:
    """Return the task under an environment's wrappers. `env_id` is only for the error if there is none."""
    task = getattr(env.unwrapped, "task", None)
    if isinstance(task, Problem):
        return task
    advice = unknown_name_message("environment", env_id, TASKS)
    raise ValueError(f"{advice} Or give an id that is registered around one of those.")


def _added_wrapper_names(env: Any) -> list[str]:
    """Return the names of an environment's wrappers from the outside in, except those that only check it."""
    names = []
    while env is not env.unwrapped:
        if type(env) not in _CHECKING_WRAPPERS:
            names.append(type(env).__name__)
        env = env.env
    return names
