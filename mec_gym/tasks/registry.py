"""The known tasks, and the task behind an id."""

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
from mec_gym.support.checks import Array, choice, import_users_module, takes, unknown, whole
from mec_gym.support.notes import warn

ENTRY_POINTS = "mec_gym.tasks"
TASKS: dict[str, Entry] = {}
_SINGLE_ENV = "mec_gym.envs.single:MecEnv"
_VECTOR_ENV = "mec_gym.envs.vector:MecVectorEnv"
_Kind = TypeVar("_Kind", bound=Problem)
_VERSIONED_ID = re.compile(r"[\w./-]+-v\d+")


class UnknownOptionError(TypeError, ValueError):
    """Libraries that probe for options, such as TorchRL, expect Python's own kind of error and its wording."""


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
        policies: built-in rules by name, each `rule(task, observations) -> actions` on a batch. `random` comes by
            itself. So does `oracle`, where the reference can be played. That of a `Task` plays `optimal_allocation` in
            scores, and has no actions to give.
        suite_episodes: how many episodes of each preset `benchmark` plays.
        board_options: the options that choose among its boards, since they change the spaces.

    Example:
        >>> class Always(type(gym.make("MecBinary-v0").unwrapped.task)):
        ...     env_id = "Always-v0"
        >>> mec_gym.register(Always, {"home": lambda task, observations: np.zeros(len(observations), int)})
        >>> mec_gym.policy_names("Always-v0")
        ['oracle', 'home', 'random']
    """
    if not (isinstance(task, type) and issubclass(task, Problem) and isinstance(vars(task).get("env_id"), str)):
        raise TypeError(f"register takes a subclass of Problem or Task with its own env_id, got {task!r}.")
    task.check_definition()
    parse_env_id(task.env_id)
    known = TASKS.get(task.env_id)
    is_built_in = known is not None and known.task.__module__.startswith("mec_gym.")
    if is_built_in or _is_foreign_id(task.env_id):
        raise ValueError(f"The id {task.env_id} is taken. Give {task.__name__} another env_id.")
    for name, rule in (policies or {}).items():
        if not (callable(rule) and takes(rule, None, None)):
            raise TypeError(f"The policy {name!r} must be a function rule(task, observations), on a batch of them.")
    baselines = {name: Baseline.of(rule, uses_oracle=name == "oracle") for name, rule in (policies or {}).items()}
    board_options = tuple(choice("board option", name, options_of(task)) for name in board_options)
    add(Entry(task, baselines, whole("suite_episodes", suite_episodes, 1), board_options=board_options))


def add(entry: Entry) -> None:
    env_id = entry.task.env_id
    # Gymnasium comes first, so that an id which it refuses leaves no trace here.
    _register_with_gymnasium(env_id, _importable_id_of(entry.task))
    TASKS[env_id] = entry


def _register_with_gymnasium(env_id: str, importable: str) -> None:
    if env_id not in gym.registry:
        gym.register(env_id, _SINGLE_ENV, vector_entry_point=_VECTOR_ENV, kwargs={"task": importable})


def _is_foreign_id(env_id: str) -> bool:
    """Whether Gymnasium has the id for anything but a task of that name."""
    spec = gym.registry.get(env_id)
    if spec is None:
        return False
    task_id = str(spec.kwargs.get("task")).rpartition(":")[2]
    return spec.entry_point != _SINGLE_ENV or task_id != env_id


def importable_id(env_id: str) -> str:
    """The id as another process needs it, which may have to import the task's module first."""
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
    for point in metadata.entry_points(group=ENTRY_POINTS):
        # The package itself may be what is importing mec_gym, and is then not ready to be imported from.
        is_being_imported = point.module.partition(".")[0] in sys.modules
        with _warning_of_failure(point):
            if _VERSIONED_ID.fullmatch(point.name):
                _register_with_gymnasium(point.name, f"{point.module}:{point.name}")
            elif not is_being_imported:
                import_users_module(point.module)


def load_installed_tasks() -> None:
    """Import the modules that installed packages list as holding tasks."""
    for point in metadata.entry_points(group=ENTRY_POINTS):
        with _warning_of_failure(point):
            point.load()


@contextmanager
def _warning_of_failure(point: metadata.EntryPoint) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # One broken package must not stop the other tasks.
        warn([f"The task {point.name} ({point.value}) is installed, and failed to load: {error!r}."])


def plain_id(env_id: object) -> str:
    """A registered id, once the module of `module:Id` is imported. It is a task's, or any other in Gymnasium."""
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
    return choice("environment", name, TASKS)


def entry_of(task: Problem | str) -> Entry:
    """The entry of a task, or of an id."""
    env_id = task.env_id if isinstance(task, Problem) else plain_id(task)
    return TASKS[env_id] if env_id in TASKS else TASKS[task_inside(gym.make(env_id), env_id).env_id]


def options_of(kind: type[Problem]) -> dict[str, inspect.Parameter]:
    """A task's options: its arguments and, where it takes `**options`, those of its bases."""
    found: dict[str, inspect.Parameter] = {}
    for base in (base for base in kind.__mro__ if issubclass(base, Problem) and "__init__" in vars(base)):
        parameters = inspect.signature(base).parameters.values()
        found |= {p.name: p for p in parameters if p.kind != p.VAR_KEYWORD and p.name not in found}
        if all(p.kind != p.VAR_KEYWORD for p in parameters):
            break
    return found


def make_task(env_id: str, /, **options: Any) -> Problem:
    if (env_id := plain_id(env_id)) not in TASKS:
        if wrappers := added_wrappers(env := gym.make(env_id, **options)):
            warn([f"{env_id} puts {', '.join(wrappers)} around its task, and they are left out here."])
        return task_inside(env, env_id)
    return build(TASKS[env_id].task, options)


def build(kind: type[_Kind], options: Mapping[str, Any]) -> _Kind:
    known, env_id = options_of(kind), kind.env_id
    for name in options:
        if name not in known:
            advice = unknown(f"{env_id} option", name, known)
            if (table := kind.scenario_format().table_of(name)) is not None:
                advice = f"{name} is a key of the scenario, so write scenario={{{table!r}: {{{name!r}: ...}}}}."
            raise UnknownOptionError(f"{advice} (The environment got an unexpected keyword argument {name!r}.)")
    task = kind(**options)
    if not hasattr(task, "options"):
        raise TypeError(f"{kind.__name__}.__init__ must call super().__init__(**options).")
    task.check_instance()
    # Runs and reports build the task again from its options, so none may be lost.
    task.options |= {k: v for k, v in options.items() if k not in task.options and v != known[k].default}
    return task


def task_inside(env: gym.Env[Any, Any], env_id: str) -> Problem:
    if isinstance(task := getattr(env.unwrapped, "task", None), Problem):
        return task
    raise ValueError(f"{unknown('environment', env_id, TASKS)} Or give an id that is registered around one of those.")


def added_wrappers(env: Any) -> list[str]:
    """The names of an environment's wrappers, but for the checks that `gymnasium.make` always adds."""
    checks = (gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker)
    return [] if env is env.unwrapped else [type(env).__name__] * (type(env) not in checks) + added_wrappers(env.env)
