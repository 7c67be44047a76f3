"""`mec-gym frontier`."""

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
    labelled,
    request_of,
)
from mec_gym.cli.output import print_json, print_table, show_notes
from mec_gym.plots.curves import CURVE_VERSION, curve_files
from mec_gym.plots.frontier import PRICE_OPTION, usual_prices, waiting_envs, write_frontier
from mec_gym.policies import policy_names
from mec_gym.policies.resolving import resolve
from mec_gym.scoring.curves import curve_table
from mec_gym.scoring.methods import seeds_of, unscored
from mec_gym.support.checks import choice
from mec_gym.support.files import refuse_existing
from mec_gym.support.formatting import figure
from mec_gym.tasks import entry_of
from mec_gym.three_node import Task

# An episode starts with an empty queue and may end with work undone, which long ones hide.
_EPISODE_BLOCKS, _EPISODES = 1000, 30
_SHOWN = ("wait_s", "energy_j", "dropped_share", "end_charge_j", "score")


def frontier(
    where: ScenarioFlags,
    flags: EnvFlags,
    how: PolicyFlags,
    policies: Annotated[list[str] | None, typer.Argument(help=f"POLICY or LABEL=POLICY. {POLICY_HELP}")] = None,
    prices: Annotated[
        str | None, typer.Option(help="Delay prices, with commas. By default six that suit the scenario.")
    ] = None,
    only: Annotated[bool, typer.Option("--only", help="Leave out the built-in policies.")] = False,
    out: Annotated[Path, typer.Option(help="A folder, or a .png that names the .pdf and .csv too.")] = Path("frontier"),
    episodes: Annotated[
        int | None,
        typer.Option(help=f"At each price. By default {_EPISODES} of {_EPISODE_BLOCKS:,} blocks, or less in a cell."),
    ] = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Draw energy against mean wait on a queue: the optimum, the built-in policies and yours, as CSV, PDF and PNG.

    The built-in rules are tuned again at each delay price. A trained agent ignores the price, and is one point.
    """
    refuse_existing(files := curve_files(out if out.suffix else out / "frontier.png"), overwrite)
    if PRICE_OPTION in flags.options:
        raise ValueError("The frontier varies the delay price. Give --prices 1e-7,1e-6 in place of --delay-price.")
    entry = entry_of(flags.env or waiting_envs()[0])
    flags.env = flags.env or entry.task.env_id
    choice("environment with a queue", entry.task.env_id, waiting_envs())
    if entry.few_episodes is None:
        flags.options = {"episode_blocks": _EPISODE_BLOCKS} | flags.options
    methods = {label: seeds_of(label, seeds) for label, seeds in labelled(policies).items()}
    if only and not methods:
        raise ValueError("There is nothing to draw. Give a policy, or leave out --only.")
    task = resolve(unscored(methods), request := request_of(where, flags, how, seed)).task
    if not isinstance(task, Task):
        raise ValueError(f"A frontier sets energy against waiting, and {task.env_id} has neither. Use `mec-gym curve`.")
    if not only:
        left_out = ("random", *["clairvoyant"] * (task.reference == "oracle"))
        methods = {name: seeds_of(name, name) for name in policy_names(task) if name not in left_out} | methods
    values = usual_prices(task) if prices is None else _prices(prices)
    episodes = entry.few_episodes or _EPISODES if episodes is None else episodes
    table, notes = curve_table(methods, PRICE_OPTION, values, request, episodes, progress=True)
    write_frontier(table, files)
    if json:
        rows = table.astype(object).where(table.notna(), None).to_dict("records")
        print_json({"version": CURVE_VERSION, "files": [str(path) for path in files], "rows": rows})
    else:
        rows, shown = table.to_dict("records"), [key for key in _SHOWN if key in table]
        lines = ([f"{row['value']:g}", row["policy"], *(figure(key, row[key])[1] for key in shown)] for row in rows)
        print_table(["delay price", "policy", *(figure(key, 0)[0] for key in shown)], lines)
        print(f"Wrote {', '.join(map(str, files))}", flush=True)
    show_notes(notes)


def _prices(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"--prices takes numbers with commas between them, such as 1e-7,1e-6, got {text!r}.") from None
