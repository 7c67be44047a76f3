"""Explain why a name or a path is no policy of a task."""

from collections.abc import Mapping
from itertools import product
from pathlib import Path

from mec_gym.core import Problem
from mec_gym.policies.catalogue import policy_names
from mec_gym.policies.network import Network
from mec_gym.policies.stored import POLICY_FILE, Trained
from mec_gym.support.checks import unknown_name_message
from mec_gym.support.files import PathLike
from mec_gym.tasks import TASKS, make_task, options_of


def unknown_policy_error(name: PathLike, task: Problem) -> Exception:
    """Return the error for a name or a path that is no policy of `task`, with its likeliest cause."""
    choices = ", ".join(policy_names(task))

    agent_files = _shipped_files_named(name)
    if agent_files:
        interfaces = ", ".join(sorted(file.parent.name for file in agent_files))
        settings = [_fitting_settings(file, env_id, task) for file, env_id in agent_files.items()]
        fitting = "; or ".join(dict.fromkeys(settings))
        return ValueError(
            f"The shipped {name!r} does not fit: it has the observations and actions of {interfaces}, and this "
            f"{task.env_id} has those of {task.interface}. It fits {fitting}. Here, choose from: {choices}."
        )

    path = Path(name)
    if path.is_dir():
        return FileNotFoundError(f"{path} has no {POLICY_FILE}. Give a run folder that has reached a checkpoint.")
    if path.suffix or len(path.parts) > 1:
        return FileNotFoundError(f"No such policy file or run folder: {path}")

    other_ids = [env_id for env_id, entry in TASKS.items() if name in entry.baselines]
    if other_ids:
        return ValueError(f"{name!r} is a policy of {', '.join(other_ids)}. {task.env_id} has: {choices}.")
    message = unknown_name_message(f"{task.env_id} policy", name, policy_names(task))
    return ValueError(f"{message} Or give a path.")


def _shipped_files_named(name: PathLike) -> dict[Path, str]:
    """Return the files of all tasks' shipped agents of that name, each with its task's id."""
    files: dict[Path, str] = {}
    for env_id, entry in TASKS.items():
        for file in entry.weights:
            if file.stem == name:
                files.setdefault(file, env_id)
    return files


def _fitting_settings(agent_file: Path, env_id: str, task: Problem) -> str:
    """Describe the id and options that a shipped agent needs, and its kind of scenario if `task` has another kind."""
    entry = TASKS[env_id]
    interface = agent_file.parent.name
    trained = Trained.read(Network.load(agent_file).about, agent_file)
    training_options: Mapping[str, object] = {}
    if trained is not None and trained.env_id == env_id:
        training_options = trained.options
    variants = entry.task.scenario_format().variants
    present_variant = task.scenario_format().variant_of(task.scenario)

    for variant, options in product(variants, (training_options, *entry.boards)):
        board_options = {name: value for name, value in options.items() if name in entry.board_options}
        candidate = make_task(env_id, scenario=variants[variant], **board_options)
        if interface not in candidate.policy_interfaces():
            continue
        description = f"{env_id} with {_options_text(env_id, board_options, interface)}"
        if present_variant in variants and present_variant != variant:
            description += f" and {variant}"
        return description
    return env_id


def _options_text(env_id: str, board_options: Mapping[str, object], interface: str) -> str:
    """List the options that differ from the defaults, and the default sizes if the agent fits no other sizes."""
    entry = TASKS[env_id]
    defaults = {name: parameter.default for name, parameter in options_of(entry.task).items()}
    shown: dict[str, object] = {}
    if interface == make_task(env_id).interface:
        shown = {name: defaults[name] for name in entry.board_options if isinstance(defaults[name], int)}
    for name, value in board_options.items():
        if value != defaults[name]:
            shown[name] = value
    if not shown:
        return "its default options"
    return ", ".join(f"{name}={value!r}" for name, value in shown.items())
