"""Name and score several methods together.

A method is one policy, or one algorithm that was trained with several seeds. Each seed is given either as a policy or,
if it has been scored already, as its report.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from mec_gym.policies import Policy
from mec_gym.policies.loading import is_built_in
from mec_gym.policies.request import Request
from mec_gym.policies.resolving import TaskAndPolicies
from mec_gym.policies.types import PolicyLike
from mec_gym.scoring.evaluation import PlayedChunk, evaluate_all
from mec_gym.scoring.report import Report

PolicyOrReport: TypeAlias = PolicyLike | Report
Method: TypeAlias = PolicyOrReport | Sequence[PolicyOrReport]


class MethodResults(NamedTuple):
    """A method's report for each training seed, and those of its policies that were played and not given as reports."""

    reports: list[Report]
    policies: list[Policy]


def seeds_of(label: str, method: Method) -> list[PolicyOrReport]:
    """Return a method's policy for each training seed. It is a list, a folder of `seed-*` runs, or one policy."""
    if isinstance(method, Sequence) and not isinstance(method, str):
        if not method:
            raise ValueError(f"The list of policies for {label!r} is empty.")
        policies = []
        for part in method:
            policies += seeds_of(label, part)
        return policies
    if isinstance(method, str | os.PathLike) and not is_built_in(method):
        run_folders = sorted(path for path in Path(method).glob("seed-*") if path.is_dir())
        if run_folders:
            return list(run_folders)
    return [method]


def label_of(method: Method) -> str:
    """Return the name of a method that the user has not labelled."""
    if isinstance(method, str | os.PathLike):
        return str(method)
    if isinstance(method, Sequence):
        labels = [label_of(part) for part in method]
        return ", ".join(dict.fromkeys(labels))
    if isinstance(method, Report):
        return method.policy
    name = getattr(method, "__name__", None) or getattr(method, "name", None)
    return name if isinstance(name, str) else type(method).__name__


def seeds_by_label(policies: Mapping[str, Method] | Method) -> dict[str, list[PolicyOrReport]]:
    """Return each label's training seeds. Without labels, each entry of a list is a method of its own."""
    if isinstance(policies, Mapping):
        pairs = [(str(label), method) for label, method in policies.items()]
    elif isinstance(policies, Sequence) and not isinstance(policies, str):
        pairs = [(label_of(method), method) for method in policies]
    else:
        pairs = [(label_of(policies), policies)]

    labels = [label for label, _ in pairs]
    if not labels or len(set(labels)) < len(labels):
        raise ValueError(f"Give one or more policies with different names, as in {{'mine': policy}}. Got {labels}.")
    return {label: seeds_of(label, method) for label, method in pairs}


def without_reports(methods: Mapping[str, Sequence[PolicyOrReport]]) -> dict[str, list[PolicyLike]]:
    """Return each label's policies, without its reports."""
    policies = {}
    for label, seeds in methods.items():
        policies[label] = [seed for seed in seeds if not isinstance(seed, Report)]
    return policies


def reports_in(methods: Mapping[str, Sequence[PolicyOrReport]]) -> list[Report]:
    all_seeds = chain.from_iterable(methods.values())
    return [seed for seed in all_seeds if isinstance(seed, Report)]


def request_for_report(report: Report, request: Request) -> Request:
    """Return the request for the task that `report` was scored on."""
    if request.env is not None or request.options:
        raise ValueError("A report has its own environment and options, so give none beside it.")
    return replace(request, env=report.env_id, options=report.options)


def score_methods(
    resolved: TaskAndPolicies,
    episodes: int,
    seed: int,
    progress: bool,
    on_chunk: Callable[[PlayedChunk], None] | None = None,
) -> dict[str, MethodResults]:
    """Score every label's policies on the same episodes."""
    all_policies = list(chain.from_iterable(resolved.policies.values()))
    reports = []
    if all_policies:
        reports = evaluate_all(all_policies, resolved.task, episodes, seed, progress, on_chunk)

    scored = {}
    start = 0
    for label, policies in resolved.policies.items():
        scored[label] = MethodResults(reports[start : start + len(policies)], policies)
        start += len(policies)
    return scored


def check_same_episodes(reports: Sequence[Report]) -> None:
    """Refuse reports that are not on the same episodes. Options that change only the spaces may differ."""
    first = reports[0]
    for report in reports[1:]:
        has_same_seeds = (first.env_id, first.episodes, first.seed) == (report.env_id, report.episodes, report.seed)
        if has_same_seeds and np.isclose(first.reference_value, report.reference_value, rtol=1e-6, atol=0):
            continue
        first_settings = _settings(first)
        settings = _settings(report)
        differing = [name for name in first_settings | settings if first_settings.get(name) != settings.get(name)]
        if differing:
            raise ValueError(
                f"The reports of {first.policy} and {report.policy} are not on the same episodes: they differ in "
                f"{', '.join(differing)}. Score both with the same id, episodes, seed and options."
            )


def _settings(report: Report) -> dict[str, object]:
    """Return what a report was scored with. The reward is left out, since no score depends on it."""
    settings = {"env_id": report.env_id, "episodes": report.episodes, "seed": report.seed} | report.options
    settings.pop("reward", None)
    return settings
