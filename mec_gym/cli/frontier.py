"""The command `mec-gym frontier`, which draws the trade-off between energy and waiting on a task with a queue."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mec_gym.cli.flags import (
    LABEL_HELP,
    POLICY_HELP,
    EnvFlags,
    Json,
    OnlyMine,
    Overwrite,
    PolicyFlags,
    ScenarioFlags,
    Seed,
    group_by_label,
    request_from_flags,
)
from mec_gym.cli.output import print_curve_json, print_table, print_written_files, show_notes
from mec_gym.plots.curves import curve_files
from mec_gym.plots.frontier import PRICE_OPTION, default_delay_prices, envs_with_delay_price, write_frontier
from mec_gym.policies import policy_names
from mec_gym.policies.resolving import resolve
from mec_gym.scoring.curves import curve_table
from mec_gym.scoring.methods import seeds_of, without_reports
from mec_gym.support.checks import check_choice
from mec_gym.support.files import refuse_existing
from mec_gym.support.formatting import format_named_value
from mec_gym.tasks import entry_of
from mec_gym.three_node import Task

if TYPE_CHECKING:
    from pandas import DataFrame

# An episode starts with an empty queue and may end with unfinished work. Long episodes make both effects small.
_EPISODE_BLOCKS = 1000
_EPISODES = 30
_PRINTED_COLUMNS = ("wait_s", "energy_j", "dropped_share", "end_charge_j", "score")


def frontier(
    scenario_flags: ScenarioFlags,
    env_flags: EnvFlags,
    policy_flags: PolicyFlags,
    policies: Annotated[
        list[str] | None, typer.Argument(help=f"Your own policies to add. {POLICY_HELP} {LABEL_HELP}")
    ] = None,
    prices: Annotated[
        str | None,
        typer.Option(
            help="The delay prices to try, in joules for each bit and second of waiting, such as 1e-7,1e-6. By "
            "default, six that suit the scenario."
        ),
    ] = None,
    only: OnlyMine = False,
    out: Annotated[
        Path, typer.Option(help="A folder for the files, or a .png path. The .pdf and the .csv get the same name.")
    ] = Path("frontier"),
    episodes: Annotated[
        int | None,
        typer.Option(
            help=f"How many episodes to play at each price. By default {_EPISODES}, each of {_EPISODE_BLOCKS:,} time "
            "blocks. A cell of many users gets fewer and shorter ones."
        ),
    ] = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Draw the trade-off between energy and mean waiting time, on a task with a queue.

    The delay price says how much waiting costs compared with energy, so each price gives one point of a curve. The
    figure shows the optimum, the built-in policies and yours, and is written as CSV, PDF and PNG. Without --env, the
    task is the single-user queue.

    The built-in rules are tuned again at each price. A trained agent ignores the price, so it gives a single point.
    """
    files = curve_files(out if out.suffix else out / "frontier.png")
    refuse_existing(files, overwrite)
    if PRICE_OPTION in env_flags.options:
        raise ValueError("The frontier varies the delay price. Give --prices 1e-7,1e-6 in place of --delay-price.")

    entry = entry_of(env_flags.env or envs_with_delay_price()[0])
    check_choice("environment with a queue", entry.task.env_id, envs_with_delay_price())
    if not env_flags.env:
        env_flags.env = entry.task.env_id
    # A task sets `few_episodes` if its reference is slow. Its episodes then keep their usual length.
    if entry.few_episodes is None:
        env_flags.options = {"episode_blocks": _EPISODE_BLOCKS} | env_flags.options
    if episodes is None:
        episodes = entry.few_episodes or _EPISODES

    methods = {label: seeds_of(label, seeds) for label, seeds in group_by_label(policies).items()}
    if only and not methods:
        raise ValueError("There is nothing to draw. Give a policy, or leave out --only.")
    request = request_from_flags(scenario_flags, env_flags, policy_flags, seed)
    task = resolve(without_reports(methods), request).task
    if not isinstance(task, Task):
        raise ValueError(f"A frontier sets energy against waiting, and {task.env_id} has neither. Use `mec-gym curve`.")
    if not only:
        built_in_methods = {name: seeds_of(name, name) for name in _built_in_policies(task)}
        methods = built_in_methods | methods

    delay_prices = default_delay_prices(task) if prices is None else _parse_prices(prices)
    table, notes = curve_table(methods, PRICE_OPTION, delay_prices, request, episodes, progress=True)
    write_frontier(table, files)

    if json:
        print_curve_json(table, files)
    else:
        _print_points(table)
        print_written_files(files)
    show_notes(notes)


def _built_in_policies(task: Task) -> list[str]:
    """Return the built-in policies to draw. The clairvoyant bound is drawn only if the task has no oracle."""
    left_out = ["random"]
    if task.reference == "oracle":
        left_out.append("clairvoyant")
    return [name for name in policy_names(task) if name not in left_out]


def _parse_prices(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"--prices takes numbers with commas between them, such as 1e-7,1e-6, got {text!r}.") from None


def _print_points(table: "DataFrame") -> None:
    columns = [column for column in _PRINTED_COLUMNS if column in table]
    header = ["delay price", "policy"]
    for column in columns:
        label, _ = format_named_value(column, 0)
        header.append(label)

    rows = []
    for point in table.to_dict("records"):
        row = [f"{point['value']:g}", point["policy"]]
        for column in columns:
            _, value_text = format_named_value(column, point[column])
            row.append(value_text)
        rows.append(row)
    print_table(header, rows)
