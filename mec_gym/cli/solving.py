"""The command `mec-gym solve`, which finds the optimal allocation of one block or of many."""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import mec_gym
from mec_gym.cli.flags import Json, Overwrite, ScenarioFlags
from mec_gym.cli.output import print_json, print_table
from mec_gym.cli.scenario_flags import flag_name
from mec_gym.datasets.expert import checked_suffix, write_optima
from mec_gym.model.block import BLOCK_FIELDS
from mec_gym.scenarios import BlockSource, Scenario, scenario_notes
from mec_gym.scenarios.chunks import sample_in_parts
from mec_gym.scenarios.late_price import resolve_late_price
from mec_gym.scenarios.source import MAX_SAMPLED_BLOCKS
from mec_gym.support.checks import Array, check_integer
from mec_gym.support.files import refuse_existing
from mec_gym.support.formatting import format_gain_db, format_si
from mec_gym.support.notes import warn
from mec_gym.support.units import to_si

# These are the kinds of unit that the fields of a block take, in the order of `BLOCK_FIELDS`.
_UNIT_KINDS = ("size", "time", "ratio", "ratio", "ratio")
# Each entry is a row's label, and whether that row exists only in a system with a helper.
_SLOT_ROWS = (("slot 1: user to helper", True), ("slot 2: user's broadcast", False), ("slot 3: helper's relay", True))
_NODE_ROWS = (("user computes", False), ("helper computes", True), ("AP computes", False))


def _block_option(help_text: str) -> object:
    return typer.Option(help=f"{help_text} By default it is the scenario's mean.", rich_help_panel="One block")


def solve(
    scenario_flags: ScenarioFlags,
    task_bits: Annotated[str | None, _block_option('The size of the task, such as 1e5 or "0.1 Mbit".')] = None,
    duration_s: Annotated[
        str | None, _block_option('The length of the block, which is the deadline, such as 0.1 or "100 ms".')
    ] = None,
    gain_user_helper: Annotated[
        str | None, _block_option('The channel power gain from the user to the helper, such as 6e-10 or "-92 dB".')
    ] = None,
    gain_user_ap: Annotated[str | None, _block_option("The gain from the user to the access point (AP).")] = None,
    gain_helper_ap: Annotated[str | None, _block_option("The gain from the helper to the AP.")] = None,
    scheme: Annotated[
        str,
        typer.Option(
            help="Which nodes may compute: joint (all three), local (the user alone), computation (the user and the "
            "helper), communication (the user and the AP, with the helper as a relay), or binary (the cheapest single "
            "node)."
        ),
    ] = "joint",
    method: Annotated[
        str,
        typer.Option(
            help="The solver: price (a fast search on the dual problem), or cvxpy or ellipsoid, which are slower and "
            "serve as independent checks."
        ),
    ] = "price",
    late_price: Annotated[
        str | None,
        typer.Option(
            help="The penalty in joules for each bit that misses the deadline. With inf the whole task must finish, "
            "and auto picks a price that suits the scenario. The default is inf for one block, and the environment's "
            "price for many."
        ),
    ] = None,
    sample: Annotated[
        int | None, typer.Option(help="Draw this many random blocks from the scenario, and solve each. Needs --out.")
    ] = None,
    seed: Annotated[
        int, typer.Option(help="The random seed for --sample, and for the task sizes if a trace has none.")
    ] = 0,
    out: Annotated[Path | None, typer.Option(help="The .csv or .npz file for the solutions of many blocks.")] = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Find the offloading decision of least energy, for one time block or for many.

    In a block, a user must finish a computing task by a deadline. It may compute bits itself, or send them to a nearby
    helper or to the access point (AP). With no flags, the command solves the block of the `paper` scenario.

    With --sample or --trace it solves many blocks and writes them to --out, as expert data for imitation learning.
    """
    texts = (task_bits, duration_s, gain_user_helper, gain_user_ap, gain_helper_ap)
    given_fields = {name: text for name, text in zip(BLOCK_FIELDS, texts, strict=True) if text is not None}
    is_many = sample is not None or scenario_flags.trace is not None or out is not None
    scenario = scenario_flags.resolve("rayleigh" if is_many else "paper")
    if not scenario.system.has_helper:
        _refuse_helper_flags(given_fields, scheme)

    if not is_many:
        warn(scenario_notes(scenario))
        price = _parse_late_price("inf" if late_price is None else late_price, scenario)
        result = _solve_block(_parse_block(given_fields, scenario), scenario, scheme, method, price)
        if json:
            print_json(result)
        else:
            _print_optimum(result)
        return

    if given_fields:
        first_flag = flag_name(next(iter(given_fields)))
        raise ValueError(f"{first_flag} is for one block. For many, set it in a scenario file.")
    if out is None or (sample is None and scenario.trace is None):
        raise ValueError("Many blocks need --out FILE (.csv or .npz), and either --trace FILE or --sample COUNT.")
    checked_suffix(out)
    refuse_existing([out], overwrite)

    price = _parse_late_price(late_price, scenario)
    source = BlockSource(scenario)
    seed = check_integer("seed", seed, 0)
    warn(scenario_notes(scenario, source))
    parts, count = _blocks_in_parts(source, sample, seed)
    write_optima(out, parts, count, scenario, scheme, method, price)

    if json:
        print_json({"out": str(out), "blocks": count, "late_price": _finite_or_none(price)})
    else:
        print(f"Wrote {count:,} optima to {out}")


def _blocks_in_parts(source: BlockSource, sample: int | None, seed: int) -> tuple[Iterable[Array], int]:
    """Return the blocks to solve, as arrays of rows, and their number. Without `sample`, they are the whole trace."""
    if sample is None:
        trace_blocks = source.whole_trace(seed)
        return [trace_blocks], len(trace_blocks)
    count = check_integer("--sample", sample, 1, MAX_SAMPLED_BLOCKS)
    return sample_in_parts(source, count, seed), count


def _refuse_helper_flags(given_fields: dict[str, str], scheme: str) -> None:
    """Refuse the flags that make no sense in a scenario without a helper."""
    helper_flags = [flag_name(name) for name in given_fields if "helper" in name]
    if scheme == "computation":
        helper_flags.append("--scheme computation")
    if helper_flags:
        raise ValueError(f"{helper_flags[0]} needs a helper, and the scenario has has_helper = false.")


def _parse_late_price(text: str | None, scenario: Scenario) -> float:
    """Return the late price in J/bit. A number skips the environment's checks, because the solver also takes inf."""
    if text is not None:
        with suppress(ValueError):
            return float(text)
    return resolve_late_price(BlockSource(scenario), text)


def _parse_block(given_fields: dict[str, str], scenario: Scenario) -> mec_gym.Block:
    """Return the block that the flags describe, with the scenario's mean for each field that they leave out."""
    means = (np.mean(scenario.task.bits), np.mean(scenario.task.duration_s), *BlockSource(scenario).mean_gains)
    values: dict[str, Any] = {}
    for name, unit_kind, mean in zip(BLOCK_FIELDS, _UNIT_KINDS, means, strict=True):
        if name not in given_fields:
            values[name] = float(mean)
            continue
        try:
            values[name] = to_si(given_fields[name], unit_kind)
        except ValueError as error:
            raise ValueError(f"{flag_name(name)}: {error}") from None
    return mec_gym.Block(**values)


def _finite_or_none(value: float | Array) -> float | None:
    """Return the number for JSON, which has no infinity and uses null in its place."""
    return float(value) if math.isfinite(value) else None


def _solve_block(
    block: mec_gym.Block, scenario: Scenario, scheme: str, method: str, late_price: float
) -> dict[str, Any]:
    """Solve one block, and return the result as `--json` prints it."""
    solution = mec_gym.solve(block, scenario.system, scheme, method, late_price)
    outcome = mec_gym.execute(solution.allocation, block, scenario.system)
    capacity_bits = mec_gym.capacity(block, scenario.system, scheme)
    return {
        "scheme": scheme,
        "method": method,
        "feasible": bool(solution.feasible),
        "energy_j": _finite_or_none(solution.energy_j),
        "late_bits": _finite_or_none(solution.late_bits),
        "cost_j": _finite_or_none(solution.cost_j),
        "lower_bound_j": _finite_or_none(solution.lower_bound_j),
        "late_price": _finite_or_none(late_price),
        "capacity_bits": _finite_or_none(capacity_bits),
        "allocation": {name: values.tolist() for name, values in asdict(solution.allocation).items()},
        "transmit_j": outcome.transmit_j.tolist(),
        "computing_j": outcome.computing_j.tolist(),
        "block": asdict(block),
        "system": scenario.system.to_dict(),
    }


def _print_optimum(result: dict[str, Any]) -> None:
    """Print the result of `_solve_block` for a reader."""
    task_bits, duration_s, *gains = result["block"].values()
    user_helper, user_ap, helper_ap = [format_gain_db(gain) for gain in gains]
    has_helper = result["system"].get("has_helper", True)
    print(f"Task: {format_si(task_bits, 'bit')} in {format_si(duration_s, 's')}")
    if has_helper:
        print(f"Gains: user-helper {user_helper}, user-AP {user_ap}, helper-AP {helper_ap}")
    else:
        print(f"Gains: user-AP {user_ap}")
    capacity = format_si(result["capacity_bits"], "bit", 4)
    print(f"Capacity ({result['scheme']}): {capacity}")

    if result["energy_j"] is None:
        print("The task cannot finish in time. Give --late-price to get the cheapest way to finish part of it.")
        return
    print_table(["", "time", "power", "bits", "energy"], _allocation_rows(result, has_helper))

    energy = format_si(result["energy_j"], "J", 6)
    if result["late_bits"]:
        late_bits = format_si(result["late_bits"], "bit")
        energy += f", with {late_bits} late"
    cost = format_si(result["cost_j"], "J", 6)
    lower_bound = format_si(result["lower_bound_j"], "J", 6)
    print(f"Energy: {energy}")
    print(f"Cost: {cost}; no allocation costs less than {lower_bound}")


def _allocation_rows(result: dict[str, Any], has_helper: bool) -> list[list[str]]:
    """Return a row for each transmission slot and for each node that computes."""
    allocation = result["allocation"]
    rows = []
    slots = zip(_SLOT_ROWS, allocation["slots_s"], allocation["powers_w"], result["transmit_j"], strict=True)
    for (label, needs_helper), time_s, power_w, energy_j in slots:
        if has_helper or not needs_helper:
            rows.append([label, format_si(time_s, "s"), format_si(power_w, "W"), "", format_si(energy_j, "J")])

    energy_texts = [format_si(energy_j, "J") for energy_j in result["computing_j"]]
    energy_texts.append("free")  # The model does not count the AP's energy.
    for (label, needs_helper), bits, energy_text in zip(_NODE_ROWS, allocation["bits"], energy_texts, strict=True):
        if has_helper or not needs_helper:
            rows.append([label, "", "", format_si(bits, "bit"), energy_text])
    return rows
