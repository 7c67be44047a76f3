"""Flags that several commands share, and the environment they describe."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable
from pathlib import Path
from types import GenericAlias
from typing import Annotated, Any, get_args, get_origin

import typer

from mec_gym.cli.scenario_flags import ScenarioFlags
from mec_gym.policies.request import Request
from mec_gym.tasks import TASKS, options_of

Json = Annotated[bool, typer.Option("--json", help="Print JSON, in SI units.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace existing files.")]
Seed = Annotated[int, typer.Option(help="Picks the episodes.")]
POLICY_HELP = "A built-in name, a run folder, a policy .npz, a Stable-Baselines3 .zip, or module:function."


def _option_flags() -> list[inspect.Parameter]:
    """A flag for each option that a task annotates with a text. `--reward` belongs to training alone."""
    found: dict[str, tuple[object, str, dict[str, object]]] = {}
    for env_id, entry in TASKS.items():
        for name, option in options_of(entry.task).items():
            if get_origin(option.annotation) is Annotated and name != "reward":
                kind, text = get_args(option.annotation)
                found.setdefault(name, (kind, text, {}))
            if name in found:  # A task may give a flag another default without repeating its text.
                found[name][2][env_id] = option.default
    flags = [_flag("env", list[str], f"{', '.join(TASKS)}, or module:Id. The first is the default.")]
    for name, (kind, text, defaults) in found.items():
        uses = [env_id + ("" if default is None else f" ({default})") for env_id, default in defaults.items()]
        where = "" if len(defaults) == len(TASKS) else f" For {', '.join(uses)}."
        flags.append(_flag(name, kind if kind in (int, float, str, bool) else _number_or_word, text + where))
    return flags


def _flag(name: str, parse: Any, text: str) -> inspect.Parameter:
    kind, parser = (parse, None) if isinstance(parse, type | GenericAlias) else (str, parse)
    option = typer.Option(help=text, rich_help_panel="Environment", parser=parser, metavar=parser and "NUMBER|WORD")
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind | None, option]
    )


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


class EnvFlags:
    """`--env`, and every task's options."""

    def __init__(self, env: list[str] | None, **values: object) -> None:
        if len({*(env or ())}) > 1:
            raise ValueError(f"A command works on one environment, and --env names {', '.join(env or ())}.")
        self.env = env[0] if env else None
        self.options: dict[str, Any] = {name: value for name, value in values.items() if value is not None}


@dataclasses.dataclass
class PolicyFlags:
    """How to load and play the user's policies."""

    wrappers: Annotated[
        str | None, typer.Option(help="module:function, which wraps an environment as your own policies need it.")
    ] = None
    vecnormalize: Annotated[
        str | None, typer.Option(help="A .zip model's VecNormalize file, if it is not beside it; or none, to use none.")
    ] = None
    allow_pickle: Annotated[
        bool, typer.Option("--allow-pickle", help="Load Stable-Baselines3 .zip files, which can run any code.")
    ] = False
    allow_import: Annotated[
        bool,
        typer.Option("--allow-import", help="Let a stored policy import the channel it names, which can run any code."),
    ] = False


def request_of(where: ScenarioFlags, flags: EnvFlags, how: PolicyFlags, seed: int = 0) -> Request:
    """Where the flags are silent, the options of the first trained policy hold."""
    arguments = {name: False if value == "none" else value for name, value in vars(how).items()}
    scenario = {} if where.scenario is None else {"scenario": where.scenario}
    request = Request.of(flags.env, seed, flags.options | scenario | arguments)
    return dataclasses.replace(request, always_inherit=True, scenario_edits=(where.with_trace,) * where.describes_trace)


def labelled(entries: Iterable[str] | None) -> dict[str, list[str]]:
    """From `POLICY` or `LABEL=POLICY`. A repeated label is one method's training seeds."""
    methods: dict[str, list[str]] = {}
    for entry in entries or ():
        label, _, policy = entry.partition("=") if "=" in entry and not Path(entry).exists() else (entry, "", entry)
        if not (label and policy):
            raise ValueError(f"A policy is given as POLICY or LABEL=POLICY, got {entry!r}.")
        methods.setdefault(label, []).append(policy)
    return methods


def with_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer each argument of `command` that is a group of flags as that group's flags."""
    own = inspect.signature(command).parameters
    members: dict[type, list[inspect.Parameter]] = {EnvFlags: _option_flags()}
    members |= {group: [*inspect.signature(group).parameters.values()] for group in (ScenarioFlags, PolicyFlags)}
    groups = {name: p.annotation for name, p in own.items() if p.annotation in [*members]}
    parameters = [p for name, p in own.items() if name not in groups]
    parameters += [p for group in groups.values() for p in members[group]]
    # A task of someone's own may have an option with the name of another flag, which then stays that flag.
    if EnvFlags in groups.values():
        clashes = [p for p in members[EnvFlags] if sum(p.name == other.name for other in parameters) > 1]
        members[EnvFlags], parameters = (
            [p for p in each if p not in clashes] for each in (members[EnvFlags], parameters)
        )

    def spread(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{flag.name: values.pop(flag.name) for flag in members[group]})
        command(**values)

    spread.__name__, spread.__doc__ = command.__name__, command.__doc__
    spread.__annotations__ = {p.name: p.annotation for p in parameters}
    keywords = [p.replace(kind=inspect.Parameter.KEYWORD_ONLY) for p in parameters]
    spread.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    return spread
