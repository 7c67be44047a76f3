"""A method is one policy, or one algorithm trained with several seeds. A report stands for a policy already scored."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from mec_gym.policies import Policy
from mec_gym.policies.loading import is_built_in
from mec_gym.policies.request import Request
from mec_gym.policies.resolving import Resolved
from mec_gym.policies.types import PolicyLike
from mec_gym.scoring.evaluation import Round, evaluate_all
from mec_gym.scoring.report import Report

Entry: TypeAlias = PolicyLike | Report
Method: TypeAlias = Entry | Sequence[Entry]


class Scored(NamedTuple):
    """A method's report for each training seed, and those of its policies that were played here."""

    reports: list[Report]
    policies: list[Policy]


def seeds_of(label: str, method: Method) -> list[Entry]:
    """The policies of a list, or of a folder of `seed-*` runs; or else the one policy."""
    if isinstance(method, Sequence) and not isinstance(method, str):
        if not method:
            raise ValueError(f"The list of policies for {label!r} is empty.")
        return [policy for part in method for policy in seeds_of(label, part)]
    if isinstance(method, str | os.PathLike) and not is_built_in(method):
        return [*sorted(path for path in Path(method).glob("seed-*") if path.is_dir())] or [method]
    return [method]


def label_of(method: Method) -> str:
    if isinstance(method, str | os.PathLike):
        return str(method)
    if isinstance(method, Sequence):
        return ", ".join(dict.fromkeys(map(label_of, method)))
    if isinstance(method, Report):
        return method.policy
    name = getattr(method, "__name__", None) or getattr(method, "name", None)
    return name if isinstance(name, str) else type(method).__name__


def labelled(policies: Mapping[str, Method] | Method) -> dict[str, list[Entry]]:
    """Each label's training seeds. Without labels, each entry of a list is a method of its own."""
    if isinstance(policies, Mapping):
        pairs = [(str(label), method) for label, method in policies.items()]
    else:
        methods = policies if isinstance(policies, Sequence) and not isinstance(policies, str) else [policies]
        pairs = [(label_of(method), method) for method in methods]
    labels = [label for label, _ in pairs]
    if not labels or len({*labels}) < len(labels):
        raise ValueError(f"Give one or more policies with different names, as in {{'mine': policy}}. Got {labels}.")
    return {label: seeds_of(label, method) for label, method in pairs}


def unscored(methods: Mapping[str, Sequence[Entry]]) -> dict[str, list[PolicyLike]]:
    return {label: [one for one in entries if not isinstance(one, Report)] for label, entries in methods.items()}


def reports_in(methods: Mapping[str, Sequence[Entry]]) -> list[Report]:
    return [one for entries in methods.values() for one in entries if isinstance(one, Report)]


def as_in(report: Report, request: Request) -> Request:
    """The request for the task that `report` was scored on."""
    if request.env is not None or request.options:
        raise ValueError("A report has its own environment and options, so give none beside it.")
    return replace(request, env=report.env_id, options=report.options)


def score_methods(
    found: Resolved, episodes: int, seed: int, progress: bool, on_round: Callable[[Round], None] | None = None
) -> dict[str, Scored]:
    """Every label's policies on the same episodes."""
    everyone = [policy for policies in found.policies.values() for policy in policies]
    done = iter(evaluate_all(everyone, found.task, episodes, seed, progress, on_round) if everyone else ())
    return {label: Scored([next(done) for _ in policies], policies) for label, policies in found.policies.items()}


def check_same_episodes(reports: Sequence[Report]) -> None:
    """Refuse reports that did not meet the same problems. Options that only change the spaces may differ."""
    first = reports[0]
    for report in reports[1:]:
        sides = [{"env_id": one.env_id, "episodes": one.episodes, "seed": one.seed} for one in (first, report)]
        if sides[0] != sides[1] or not np.isclose(first.reference_value, report.reference_value, rtol=1e-6, atol=0):
            sides = [side | one.options | {"reward": ""} for side, one in zip(sides, (first, report), strict=True)]
            if names := [name for name in sides[0] | sides[1] if sides[0].get(name) != sides[1].get(name)]:
                raise ValueError(
                    f"The reports of {first.policy} and {report.policy} are not on the same episodes: they differ in "
                    f"{', '.join(names)}. Score both with the same id, episodes, seed and options."
                )
