"""The command `mec-gym dataset`, which records a policy's episodes for offline learning."""

from pathlib import Path
from typing import Annotated

import typer

from mec_gym.cli.flags import (
    POLICY_HELP,
    EnvFlags,
    Json,
    Overwrite,
    PolicyFlags,
    ScenarioFlags,
    Seed,
    request_from_flags,
)
from mec_gym.cli.output import print_json, show_notes
from mec_gym.datasets.minari import datasets_folder, write_policy_dataset
from mec_gym.policies.resolving import resolve_policy


def dataset(
    scenario_flags: ScenarioFlags,
    env_flags: EnvFlags,
    policy_flags: PolicyFlags,
    policy: Annotated[str, typer.Argument(help=f"The policy to record. {POLICY_HELP}")] = "oracle",
    episodes: Annotated[int, typer.Option(help="How many episodes to record, up to 100,000.")] = 100,
    noise: Annotated[
        float,
        typer.Option(
            help="Exploration noise, from 0 to 1. For continuous actions it is the standard deviation of Gaussian "
            "noise, as a share of half their range. For discrete actions it is the chance of a random one."
        ),
    ] = 0.0,
    dataset_id: Annotated[
        str | None,
        typer.Option(
            "--id", help="The data set's Minari id, such as group/name-v0. By default it names the task and the policy."
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="The folder that holds your data sets. By default it is Minari's own folder.")
    ] = None,
    reward: Annotated[
        str,
        typer.Option(
            help="The reward to record: energy (minus the cost in joules) or log (a logarithm of the cost). A task of "
            "your own that subclasses Problem also takes scaled.",
            rich_help_panel="Environment",
        ),
    ] = "energy",
    seed: Seed = 0,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Record a policy's episodes as a data set for offline RL, in the format of the Minari library."""
    # This replaces the reward that a trained agent would otherwise bring from its own training.
    env_flags.options["reward"] = reward
    request = request_from_flags(scenario_flags, env_flags, policy_flags, seed)
    task, loaded_policy = resolve_policy(policy, request)

    name, notes = write_policy_dataset(
        task, loaded_policy, episodes, seed, noise, dataset_id, out, overwrite, progress=True
    )
    folder = datasets_folder(out) / name

    if json:
        print_json({"dataset_id": name, "path": str(folder)})
    else:
        advice = f"Open it with minari.load_dataset({name!r})"
        if out is not None:
            advice += f", with MINARI_DATASETS_PATH={out.absolute()}"
        print(f"Wrote {folder}")
        print(advice, flush=True)
    show_notes(notes)
