"""What a scenario amounts to, in words: its links, its tasks, its outage, its optimum and its late price."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mec_gym.model import Block, System
from mec_gym.model import system as column
from mec_gym.model.block import GAINS, LINK_NAMES, TASK
from mec_gym.model.system import Systems
from mec_gym.scenarios.cell import CellSource
from mec_gym.scenarios.late_price import SAMPLE_BLOCKS, price_notes, resolve_late_price, typical_bit_price
from mec_gym.scenarios.notes import scenario_notes
from mec_gym.scenarios.scenario import Scenario
from mec_gym.scenarios.source import BlockSource
from mec_gym.solvers import solve
from mec_gym.solvers.api import capacities_bits, solve_rows
from mec_gym.solvers.solution import LATE, SCHEME_NODES
from mec_gym.support.checks import Array
from mec_gym.support.formatting import decibels, percent, si

_DESCRIBED_SYSTEMS, _DESCRIBED_USER_BLOCKS = 3, 3000
_HIGH_OUTAGE, _ALL_LOCAL, _GIVEN_UP = 0.5, 0.999, 0.01
_HIGH_LATE_SHARE = 0.25
_THERMAL_W_PER_HZ = 4e-21  # At 290 K.


class _Sample(NamedTuple):
    """Users' `blocks [n, 5]` and `systems [n, 15]`, and the solutions that cover them."""

    title: str
    blocks: Array
    systems: Array
    solutions: list[Any]
    late_price: float
    bit_price: float


def describe(
    scenario: Scenario,
    solve_cell: Callable[..., Any],
    users: int | None = None,
    split: str = "partial",
    late_price: float | str | None = None,
) -> tuple[list[str], list[str]]:
    """Lines of description, and warnings. It reads the trace and calls the channel function, so faults show here.

    Args:
        solve_cell: the public function, which lives in a layer above this one.
        users: how many share a cell. Without it, only a scenario of heterogeneous users is described as a cell.
        split, late_price: as in the options of the cell.
    """
    is_cell = users is not None or scenario.has_unlike_users
    cells = CellSource(scenario, users, late_price) if is_cell else CellSource(scenario, 1, "default")
    lines = [f"Each episode has one of {scenario.draw.systems:,} systems."] if scenario.draw else []
    warnings = scenario_notes(scenario, cells)
    for index in range(min(_DESCRIBED_SYSTEMS, scenario.draw.systems) if scenario.draw else 1):
        if is_cell:
            sample = _cell_sample(cells, index, solve_cell, split)
        else:
            sample = _user_sample(cells.source.on(cells.scenario_of(index)), late_price)
        own, notes = _summary(sample, is_drawn=scenario.draw is not None)
        lines += ["", f"System {index}. {sample.title}"] if scenario.draw else [sample.title]
        lines += [*own, *_trace_lines(cells)]
        warnings += [f"System {index}: {note}" if scenario.draw else note for note in notes]
    return lines, warnings


def _user_sample(source: BlockSource, asked_price: float | str | None) -> _Sample:
    system, blocks = source.scenario.system, source.sample(SAMPLE_BLOCKS, seed=0)
    late_price, systems = resolve_late_price(source, asked_price), np.tile(system.packed, (len(blocks), 1))
    best = solve(Block.from_table(blocks), system, late_price=late_price)
    title = f"Over {SAMPLE_BLOCKS:,} sampled blocks:"
    return _Sample(title, blocks, systems, [best], late_price, typical_bit_price(source))


def _cell_sample(cells: CellSource, index: int, solve_cell: Callable[..., Any], split: str) -> _Sample:
    (blocks,), systems = cells.sample(max(_DESCRIBED_USER_BLOCKS // cells.users, 20), 1, index)
    late_price = cells.late_price_of(index)
    solutions = [
        solve_cell(Block.from_table(block), list(map(System.from_packed, users)), split, late_price)
        for block, users in zip(blocks, systems, strict=True)
    ]
    tasks = "may be split" if split == "partial" else "each run whole at one node"
    title = f"Over {len(blocks):,} sampled blocks of a cell of {cells.users:,} user(s), whose tasks {tasks}:"
    rows = np.concatenate(blocks), np.concatenate(systems)
    return _Sample(title, *rows, solutions, late_price, cells.typical_bit_price(index))


def _summary(sample: _Sample, is_drawn: bool) -> tuple[list[str], list[str]]:
    sizes, systems = sample.blocks[:, TASK], sample.systems
    late_bits, feasible, energies_j = (
        np.hstack([getattr(best, name) for best in sample.solutions]) for name in ("late_bits", "feasible", "energy_j")
    )
    bits = np.vstack([best.allocation.bits for best in sample.solutions]).sum(axis=0)
    shares = np.append(bits, late_bits.sum()) / (sizes.sum() or 1)
    outage, ratio = 1 - float(feasible.mean()), sample.late_price / sample.bit_price
    user, helper, ap, late = (percent(round(share, 6)) for share in shares)
    helped = systems[:, column.HAS_HELPER] > 0
    noises_w = systems[:, [column.HELPER_NOISE, column.AP_NOISE, column.AP_NOISE]]
    powers_w = systems[:, [column.USER_MAX_POWER, column.USER_MAX_POWER, column.HELPER_MAX_POWER]]
    snrs, used = sample.blocks[:, GAINS] * powers_w / noises_w, helped[:, None] | [False, True, False]

    lines = [_snr_line(name, snrs[used[:, link], link]) for link, name in enumerate(LINK_NAMES) if used[:, link].any()]
    if not helped.all():
        lines.append(f"  Helpers: {percent(helped.mean())} of users have one" if helped.any() else "  No helper")
    helper, times = f"helper {helper}, " if helped.any() else "", f"{ratio:,.{0 if ratio >= 10 else 2}f}"
    lines += [
        f"  A user's tasks: mean {si(sizes.mean(), 'bit')} a block; none in {percent(np.mean(sizes == 0))} of blocks",
        f"  Outage: no allocation can finish the work in {percent(outage)} of blocks",
        f"  The optimum's split of the bits: user {user}, {helper}AP {ap}, late {late}",
        f"  The optimum's energy a block: median {si(np.median(energies_j), 'J')}, mean {si(energies_j.mean(), 'J')}",
        f"  Late price: {sample.late_price:.3g} J/bit, {times} times the typical cost of a bit",
        *_given_up_lines(sample),
    ]
    notes = price_notes(sample.late_price, sample.bit_price)
    # Among many users, one is often in outage with nothing amiss. Some drawn cells are meant to be hard.
    high_late_share = _HIGH_OUTAGE if is_drawn else _HIGH_LATE_SHARE
    if outage > _HIGH_OUTAGE and (len(feasible) == len(sizes) or shares[-1] > high_late_share):
        notes.append(
            f"The work cannot finish in {percent(outage)} of blocks. Check the units of its size and time, and the "
            "number of users."
        )
    if shares[0] > _ALL_LOCAL:
        notes.append("The optimum offloads almost nothing, so `local` will score about 1. Check the gains and noise.")
    if 0 < sizes.max() < 1:
        notes.append('Every task is under one bit. A bare size is in bits; write a unit, as in "0.1 Mbit".')
    if noises_w[used].min() < _THERMAL_W_PER_HZ * systems[0, column.BANDWIDTH] / 100:
        notes.append('A noise is over 20 dB below thermal noise in this band. For a density, write "-174 dBm/Hz".')
    return lines, notes


def _given_up_lines(sample: _Sample) -> list[str]:
    sizes, users, alone = sample.blocks[:, TASK], Systems(sample.systems), SCHEME_NODES["local"]
    finishable = np.minimum(sizes, capacities_bits(sample.blocks, users, alone)).sum()
    finished = (sizes - solve_rows(sample.blocks, users, alone, sample.late_price)[:, LATE]).sum()
    if finished >= (1 - _GIVEN_UP) * finishable:
        return []
    return [
        f"  At this price `local` gives up {percent(1 - finished / finishable)} of the bits that it could finish. "
        'For an all-local energy, set late_price = "default"'
    ]


def _snr_line(name: str, snrs: Array) -> str:
    median, low, high = map(decibels, np.quantile(snrs, [0.5, 0.05, 0.95]))
    return f"  SNR at full power, {name + ':':12} median {median}; 90% of blocks from {low} to {high}"


def _trace_lines(cells: CellSource) -> list[str]:
    """Of the first user's trace, where each has its own."""
    if not cells.replayed:
        return []
    rows = cells.replayed[0]
    drawn = " and ".join(name for name, gain in zip(LINK_NAMES, rows[0], strict=False) if np.isnan(gain))
    origin = "geometry and fading" if cells.scenario.channel is None else "the channel function"
    links = f"{drawn} drawn from {origin}" if drawn else "every link measured"
    return [f"  Trace: {len(rows):,} block(s){', a series for each user' * bool(cells.traces)}; {links}"]
