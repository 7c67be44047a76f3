"""One line of a board: a method's reports on one scenario, over its training seeds."""

from statistics import fmean
from typing import Any

from mec_gym.policies import Network, Policy
from mec_gym.scoring.report import Report

_MEANS = ("score", "worst_score", "late_rate", "outage_rate", "energy_j", "cost_j", "decision_time_s")


def recorded(seeds: list[Policy], key: str) -> list[Any]:
    """What each trained network knows about its own training."""
    return [p.rule.about[key] for p in seeds if isinstance(p.rule, Network) and p.rule.about.get(key)]


def board_row(label: str, seeds: list[Policy], reports: list[Report]) -> dict[str, Any]:
    """Means over the training seeds. The interval spans all of theirs, so it shows both kinds of luck."""
    first = reports[0]
    trained_on = {settings["options"]["scenario"]["name"] for settings in recorded(seeds, "settings")}
    bounds = [report.clairvoyant_score for report in reports if report.clairvoyant_score is not None]
    return {
        "policy": label,
        "scenario": first.options["scenario"]["name"],
        **{key: fmean(getattr(report, key) for report in reports) for key in _MEANS},
        "score_low": min(report.score if report.score_low is None else report.score_low for report in reports),
        "score_high": max(report.score if report.score_high is None else report.score_high for report in reports),
        "clairvoyant_score": fmean(bounds) if bounds else None,
        "reference": first.reference,
        "uses_oracle": any(report.uses_oracle for report in reports),
        "trained_on": ", ".join(sorted(trained_on)),
        "seeds": len(reports),
        "seed_scores": [report.score for report in reports],
        "gap_percentiles": first.gap_percentiles,
        "losses": first.losses,
    }
