"""The command `mec-gym compare`, which tests whether one policy is better than another."""

from collections.abc import Sequence
from functools import partial
from statistics import fmean
from typing import Annotated

import typer

from mec_gym.cli.flags import (
    POLICY_HELP,
    SEEDS_HELP,
    EnvFlags,
    Json,
    PolicyFlags,
    ScenarioFlags,
    ScoredEpisodes,
    Seed,
    request_from_flags,
    split_training_seeds,
)
from mec_gym.cli.output import print_json, show_notes
from mec_gym.cli.scoring import episode_count
from mec_gym.scoring import Report
from mec_gym.scoring.comparing import compare_methods
from mec_gym.support.formatting import format_si


def compare(
    scenario_flags: ScenarioFlags,
    env_flags: EnvFlags,
    policy_flags: PolicyFlags,
    first: Annotated[str, typer.Argument(help=f"The first policy. {POLICY_HELP} {SEEDS_HELP}")],
    second: Annotated[str, typer.Argument(help="The policy to compare it with, written in the same way.")],
    episodes: ScoredEpisodes = None,
    seed: Seed = 0,
    json: Json = False,
) -> None:
    """Test whether one policy is better than another.

    Both play the same episodes, so luck with the channels cannot favour either one.
    """
    request = request_from_flags(scenario_flags, env_flags, policy_flags, seed)
    methods = (split_training_seeds(first), split_training_seeds(second))
    episodes_for_task = partial(episode_count, episodes=episodes)
    comparison = compare_methods(methods, (first, second), request, episodes_for_task, progress=True)

    if json:
        print_json(comparison.to_dict())
    else:
        first_time = _decision_time_text(comparison.first_reports)
        second_time = _decision_time_text(comparison.second_reports)
        print(comparison)
        print(f"A decision takes {first_time} against {second_time}.", flush=True)
    show_notes(comparison.notes)


def _decision_time_text(reports: Sequence[Report]) -> str:
    """Return the mean time of one decision, over a method's training seeds."""
    mean_time_s = fmean(report.decision_time_s for report in reports)
    text = format_si(mean_time_s, "s", 2)
    if not reports[0].batched:
        text += " (not batched)"
    return text
