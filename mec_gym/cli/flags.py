"""Defines the flags that several commands share, and turns them into a request for a task and its policies."""

import dataclasses
import inspect
from collections import Counter
from collections.abc import Callable, Iterable
from inspect import Parameter
from pathlib import Path
from typing import Annotated, Any, get_args, get_origin

import typer

from mec_gym.cli.scenario_flags import ScenarioFlags
from mec_gym.policies.request import Request
from mec_gym.scoring.methods import seeds_of
from mec_gym.tasks import TASKS, options_of

Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON, in SI units.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace output files that already exist.")]
Seed = Annotated[int, typer.Option(help="The random seed of the episodes. The same seed gives the same episodes.")]
OnlyMine = Annotated[bool, typer.Option("--only", help="Use only the policies that you name, not the built-in ones.")]
ScoredEpisodes = Annotated[
    int | None, typer.Option(help="How many episodes to score on. By default, enough for about 20,000 time blocks.")
]

POLICY_HELP = (
    "A policy is a built-in name such as local or oracle, a run folder from `mec-gym train`, a policy .npz, a "
    "Stable-Baselines3 .zip, or a Python function given as module:function."
)
LABEL_HELP = "Write LABEL=POLICY to choose a policy's name in the output."
SEEDS_HELP = (
    "For one method trained with several seeds, give a folder of seed-N runs, or its policies with commas between them."
)


@dataclasses.dataclass
class _TaskOption:
    """An option of one or more tasks, with its default in each task that has it."""

    value_type: object
    help_text: str
    defaults_by_env_id: dict[str, object] = dataclasses.field(default_factory=dict)


def _task_options() -> dict[str, _TaskOption]:
    """Collect each option that a registered task annotates with a help text, as in `Annotated[int, "..."]`."""
    options: dict[str, _TaskOption] = {}
    for env_id, entry in TASKS.items():
        for name, parameter in options_of(entry.task).items():
            if name == "reward":  # Scores do not depend on the reward, so the commands that need it define the flag.
                continue
            if name not in options and get_origin(parameter.annotation) is Annotated:
                value_type, help_text = get_args(parameter.annotation)
                options[name] = _TaskOption(value_type, help_text)
            # A task may give an option another default without repeating its help text.
            if name in options:
                options[name].defaults_by_env_id[env_id] = parameter.default
    return options


def _env_flag_parameters() -> list[Parameter]:
    """Return the flags of `EnvFlags`: `--env`, and one for each option of the registered tasks."""
    env_help = (
        f"The task's Gymnasium id: {', '.join(TASKS)}. The first is the default. "
        "For a task of your own, write module:Id."
    )
    parameters = [_env_flag("env", list[str], env_help)]
    for name, option in _task_options().items():
        help_text = option.help_text
        if len(option.defaults_by_env_id) < len(TASKS):
            help_text += f" Only for {_tasks_text(option.defaults_by_env_id)}."

        if option.value_type in (int, float, str, bool):
            parameters.append(_env_flag(name, option.value_type, help_text))
        else:
            parameters.append(_env_flag(name, str, help_text, parser=_number_or_word, metavar="NUMBER|WORD"))
    return parameters


def _tasks_text(defaults_by_env_id: dict[str, object]) -> str:
    """List the tasks that have an option, with their defaults. A default that all of them share is given once."""
    defaults = list(defaults_by_env_id.values())
    is_shared = all(default == defaults[0] for default in defaults)
    if is_shared and defaults[0] is not None:
        return f"{', '.join(defaults_by_env_id)} (default: {defaults[0]})"

    parts = []
    for env_id, default in defaults_by_env_id.items():
        parts.append(env_id if default is None else f"{env_id} (default: {default})")
    return ", ".join(parts)


def _env_flag(
    name: str,
    value_type: Any,
    help_text: str,
    parser: Callable[[str], object] | None = None,
    metavar: str | None = None,
) -> Parameter:
    """Return the function parameter that Typer shows as this flag. Its value is None unless the flag is given."""
    option = typer.Option(help=help_text, rich_help_panel="Environment", parser=parser, metavar=metavar)
    return Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[value_type | None, option])


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


class EnvFlags:
    """The values of `--env` and of the flags for the tasks' options.

    Attributes:
        env: the task's id, or None if `--env` was not given.
        options: the options whose flags were given.
    """

    def __init__(self, env: list[str] | None, **values: object) -> None:
        # `--env` is read as a list, so that a second value is refused and does not silently replace the first.
        env_ids = env or []
        if len(set(env_ids)) > 1:
            raise ValueError(f"A command works on one environment, and --env names {', '.join(env_ids)}.")
        self.env = env_ids[0] if env_ids else None
        self.options: dict[str, Any] = {name: value for name, value in values.items() if value is not None}


@dataclasses.dataclass
class PolicyFlags:
    """The flags that say how to load and play the user's policies."""

    wrappers: Annotated[
        str | None,
        typer.Option(
            help="If your policies were trained through Gymnasium wrappers, name a function, as module:function, that "
            "takes an environment and returns it in those wrappers."
        ),
    ] = None
    vecnormalize: Annotated[
        str | None,
        typer.Option(
            help="The file of VecNormalize statistics for a Stable-Baselines3 .zip, if it does not lie beside the "
            "model. Write none to use no statistics."
        ),
    ] = None
    allow_pickle: Annotated[
        bool,
        typer.Option(
            "--allow-pickle",
            help="Allow Stable-Baselines3 .zip files. Loading one can run any code, so use only files that you trust.",
        ),
    ] = False
    allow_import: Annotated[
        bool,
        typer.Option(
            "--allow-import",
            help="Allow a saved policy to import the Python channel model that its scenario names. An import can run "
            "any code, so use only files that you trust.",
        ),
    ] = False


def request_from_flags(
    scenario_flags: ScenarioFlags, env_flags: EnvFlags, policy_flags: PolicyFlags, seed: int = 0
) -> Request:
    """Return the request that the flags describe. Options that no flag sets come from the first trained policy."""
    arguments = dict(env_flags.options)
    if scenario_flags.scenario is not None:
        arguments["scenario"] = scenario_flags.scenario
    for name, value in vars(policy_flags).items():
        arguments[name] = False if value == "none" else value
    request = Request.of(env_flags.env, seed, arguments)

    scenario_edits = (scenario_flags.with_trace_in_format,) if scenario_flags.describes_trace else ()
    return dataclasses.replace(request, always_inherit=True, scenario_edits=scenario_edits)


def group_by_label(arguments: Iterable[str] | None) -> dict[str, list[str]]:
    """Group arguments of the form `POLICY` or `LABEL=POLICY` by their label. A bare policy is its own label.

    Policies that share a label are one method, trained with several seeds.
    """
    policies_by_label: dict[str, list[str]] = {}
    for argument in arguments or ():
        # An existing path is never split, even if it contains an equals sign.
        if "=" in argument and not Path(argument).exists():
            label, _, policy = argument.partition("=")
        else:
            label = argument
            policy = argument
        if not label or not policy:
            raise ValueError(f"A policy is given as POLICY or LABEL=POLICY, got {argument!r}.")
        policies_by_label.setdefault(label, []).append(policy)
    return policies_by_label


def split_training_seeds(text: str) -> list[str]:
    """Return the policies that one argument names: one policy, a list with commas, or a folder of `seed-N` runs."""
    names = [text] if Path(text).exists() else [name.strip() for name in text.split(",")]
    if not all(names):
        raise ValueError(f"{text!r} has an empty name. Give a policy, or several with commas between them.")
    return [str(policy) for policy in seeds_of(text, names)]


def expand_flag_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command, so that Typer sees each of its flag groups as separate flags.

    Typer makes one flag for each parameter of a function. A command may instead take a whole group, by annotating a
    parameter with `ScenarioFlags`, `EnvFlags` or `PolicyFlags`. The wrapper's signature lists the group's flags in
    place of that parameter, and the wrapper builds the group from their values before it calls the command.
    """
    flags_by_class: dict[type, list[Parameter]] = {
        EnvFlags: _env_flag_parameters(),
        ScenarioFlags: list(inspect.signature(ScenarioFlags).parameters.values()),
        PolicyFlags: list(inspect.signature(PolicyFlags).parameters.values()),
    }

    own_flags = []
    group_classes: dict[str, type] = {}
    for name, parameter in inspect.signature(command).parameters.items():
        if parameter.annotation in (EnvFlags, ScenarioFlags, PolicyFlags):
            group_classes[name] = parameter.annotation
        else:
            own_flags.append(parameter)

    # A user's own task may have an option with the same name as another flag. The other flag keeps that name.
    name_counts = Counter(flag.name for flag in own_flags)
    for group_class in group_classes.values():
        name_counts.update(flag.name for flag in flags_by_class[group_class])
    flags_by_class[EnvFlags] = [flag for flag in flags_by_class[EnvFlags] if name_counts[flag.name] == 1]

    all_flags = list(own_flags)
    for group_class in group_classes.values():
        all_flags += flags_by_class[group_class]

    def wrapper(**values: object) -> None:
        arguments = {flag.name: values[flag.name] for flag in own_flags}
        for name, group_class in group_classes.items():
            group_values = {flag.name: values[flag.name] for flag in flags_by_class[group_class]}
            arguments[name] = group_class(**group_values)
        command(**arguments)

    wrapper.__name__ = command.__name__
    wrapper.__doc__ = command.__doc__
    wrapper.__annotations__ = {flag.name: flag.annotation for flag in all_flags}
    keyword_flags = [flag.replace(kind=Parameter.KEYWORD_ONLY) for flag in all_flags]
    wrapper.__signature__ = inspect.Signature(keyword_flags)  # type: ignore[attr-defined]
    return wrapper
