"""Describe a scenario for `mec-gym scenario`: its links, tasks, outage rate, typical optimum and late price."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from mec_gym.model import Allocation, Block, System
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
from mec_gym.support.formatting import format_gain_db, format_percent, format_si

_DESCRIBED_SYSTEMS = 3
# A cell is sampled until its users have had about this many tasks in all.
_SAMPLED_CELL_TASKS = 3000
_MIN_SAMPLED_CELL_BLOCKS = 20

# A note is given if the share of blocks in outage is above this.
_HIGH_OUTAGE_RATE = 0.5
# In a cell, the share of late bits must also be above this.
_HIGH_LATE_SHARE = 0.25
# Some drawn cells are meant to be hard, so more of their bits may be late.
_HIGH_LATE_SHARE_IF_DRAWN = 0.5
# A note is given if the optimum computes more than this share of the bits at the user.
_ALL_LOCAL_SHARE = 0.999
# A line is added if the policy `local` leaves more than this share of the bits late although it could finish them.
_DROPPED_SHARE = 0.01
_THERMAL_NOISE_W_PER_HZ = 4e-21  # This is at 290 K.

# These are the receiver's noise and the sender's power on the user-helper, user-AP and helper-AP links.
_NOISE_COLUMNS = [column.HELPER_NOISE, column.AP_NOISE, column.AP_NOISE]
_POWER_COLUMNS = [column.USER_MAX_POWER, column.USER_MAX_POWER, column.HELPER_MAX_POWER]


class _AnySolution(Protocol):
    """What is read here from a `Solution` or a `CellSolution`."""

    @property
    def allocation(self) -> Allocation: ...

    @property
    def energy_j(self) -> ArrayLike: ...

    @property
    def late_bits(self) -> ArrayLike: ...

    @property
    def feasible(self) -> ArrayLike: ...


class _SolvedSample(NamedTuple):
    """Sampled blocks of one system or cell, and their optima.

    Attributes:
        title: the line that introduces the sample.
        blocks, systems: `[n, 5]` and `[n, 15]`, with a row for each user of each block.
        solutions: the optima. For a single user there is one for all blocks, and for a cell one for each block.
        late_price, bit_price: the late price and the typical bit price, in J/bit.
    """

    title: str
    blocks: Array
    systems: Array
    solutions: Sequence[_AnySolution]
    late_price: float
    bit_price: float

    @property
    def feasible(self) -> Array:
        """Whether all the work of each block can be finished."""
        return np.hstack([solution.feasible for solution in self.solutions])

    @property
    def outage_rate(self) -> float:
        return 1 - float(self.feasible.mean())

    @property
    def bit_shares(self) -> Array:
        """The shares of all bits that the optimum computes at the user, the helper and the AP, and leaves late."""
        bits_by_node = np.vstack([solution.allocation.bits for solution in self.solutions]).sum(axis=0)
        late_bits = np.hstack([solution.late_bits for solution in self.solutions]).sum()
        total_bits = self.blocks[:, TASK].sum()
        return np.append(bits_by_node, late_bits) / (total_bits or 1)

    @property
    def has_helper(self) -> Array:
        """Whether the user of each row has a helper."""
        return self.systems[:, column.HAS_HELPER] > 0

    @property
    def links_in_use(self) -> Array:
        """A mask `[n, 3]` of the links that each row uses. A user without a helper uses only the user-AP link."""
        return self.has_helper[:, None] | np.array([False, True, False])


def describe(
    scenario: Scenario,
    solve_cell: Callable[..., _AnySolution],
    users: int | None = None,
    split: str = "partial",
    late_price: float | str | None = None,
) -> tuple[list[str], list[str]]:
    """Return the lines that describe the scenario, and the warnings about it.

    This reads the trace and calls the channel function, so any fault in them raises its error here.

    Args:
        solve_cell: `mec_gym.solve_cell`. It is passed in because this layer may not import it.
        users: the number of users in a cell. If it is None, the scenario is described for a single user, unless its
            users are heterogeneous.
        split, late_price: the cell's options of the same names.
    """
    is_cell = users is not None or scenario.has_heterogeneous_users
    source = CellSource(scenario, users, late_price) if is_cell else CellSource(scenario, 1, "default")
    warnings = scenario_notes(scenario, source)

    def solved_sample(index: int) -> _SolvedSample:
        if is_cell:
            return _solve_cell_sample(source, index, solve_cell, split)
        user_source = source.source.with_scenario(source.scenario_of(index))
        return _solve_user_sample(user_source, late_price)

    if scenario.draw is None:
        sample = solved_sample(0)
        lines = [sample.title, *_summary_lines(sample), *_trace_lines(source)]
        return lines, warnings + _sample_notes(sample, _HIGH_LATE_SHARE)

    lines = [f"Each episode has one of {scenario.draw.systems:,} systems."]
    for index in range(min(_DESCRIBED_SYSTEMS, scenario.draw.systems)):
        sample = solved_sample(index)
        lines += ["", f"System {index}. {sample.title}"]
        lines += _summary_lines(sample)
        lines += _trace_lines(source)
        for note in _sample_notes(sample, _HIGH_LATE_SHARE_IF_DRAWN):
            warnings.append(f"System {index}: {note}")
    return lines, warnings


def _solve_user_sample(source: BlockSource, requested_price: float | str | None) -> _SolvedSample:
    system = source.scenario.system
    blocks = source.sample(SAMPLE_BLOCKS, seed=0)
    late_price = resolve_late_price(source, requested_price)
    solution = solve(Block.from_table(blocks), system, late_price=late_price)
    return _SolvedSample(
        title=f"Over {SAMPLE_BLOCKS:,} sampled blocks:",
        blocks=blocks,
        systems=np.tile(system.packed, (len(blocks), 1)),
        solutions=[solution],
        late_price=late_price,
        bit_price=typical_bit_price(source),
    )


def _solve_cell_sample(
    source: CellSource, index: int, solve_cell: Callable[..., _AnySolution], split: str
) -> _SolvedSample:
    # Each block is an episode of its own, so that each has newly drawn users.
    block_count = max(_SAMPLED_CELL_TASKS // source.users, _MIN_SAMPLED_CELL_BLOCKS)
    inputs, systems = source.sample(episodes=block_count, blocks=1, index=index)
    blocks = inputs[0]
    late_price = source.late_price_of(index)

    solutions = []
    for user_blocks, packed_systems in zip(blocks, systems, strict=True):
        user_systems = [System.from_packed(packed) for packed in packed_systems]
        solutions.append(solve_cell(Block.from_table(user_blocks), user_systems, split, late_price))

    how_tasks_run = "may be split" if split == "partial" else "each run whole at one node"
    title = f"Over {block_count:,} sampled blocks of a cell of {source.users:,} user(s), whose tasks {how_tasks_run}:"
    return _SolvedSample(
        title=title,
        blocks=np.concatenate(blocks),
        systems=np.concatenate(systems),
        solutions=solutions,
        late_price=late_price,
        bit_price=source.typical_bit_price(index),
    )


def _summary_lines(sample: _SolvedSample) -> list[str]:
    lines = _snr_lines(sample)
    has_helper = sample.has_helper
    if not has_helper.any():
        lines.append("  No helper")
    elif not has_helper.all():
        lines.append(f"  Helpers: {format_percent(has_helper.mean())} of users have one")

    task_bits = sample.blocks[:, TASK]
    mean_size = format_si(task_bits.mean(), "bit")
    empty_share = format_percent(np.mean(task_bits == 0))
    lines.append(f"  A user's tasks: mean {mean_size} a block; none in {empty_share} of blocks")
    lines.append(f"  Outage: no allocation can finish the work in {format_percent(sample.outage_rate)} of blocks")

    user, helper, ap, late = [format_percent(round(share, 6)) for share in sample.bit_shares]
    if has_helper.any():
        lines.append(f"  The optimum's split of the bits: user {user}, helper {helper}, AP {ap}, late {late}")
    else:
        lines.append(f"  The optimum's split of the bits: user {user}, AP {ap}, late {late}")

    energies_j = np.hstack([solution.energy_j for solution in sample.solutions])
    median_energy = format_si(np.median(energies_j), "J")
    mean_energy = format_si(energies_j.mean(), "J")
    lines.append(f"  The optimum's energy a block: median {median_energy}, mean {mean_energy}")

    ratio = sample.late_price / sample.bit_price
    ratio_text = f"{ratio:,.0f}" if ratio >= 10 else f"{ratio:,.2f}"
    lines.append(f"  Late price: {sample.late_price:.3g} J/bit, {ratio_text} times the typical cost of a bit")
    return lines + _dropped_bits_lines(sample)


def _snr_lines(sample: _SolvedSample) -> list[str]:
    """Return a line with the distribution of the SNR for each link that is in use."""
    snrs = sample.blocks[:, GAINS] * sample.systems[:, _POWER_COLUMNS] / sample.systems[:, _NOISE_COLUMNS]
    lines = []
    for link, name in enumerate(LINK_NAMES):
        is_in_use = sample.links_in_use[:, link]
        if is_in_use.any():
            quantiles = np.quantile(snrs[is_in_use, link], [0.5, 0.05, 0.95])
            median, low, high = map(format_gain_db, quantiles)
            label = f"{name}:"
            lines.append(f"  SNR at full power, {label:12} median {median}; 90% of blocks from {low} to {high}")
    return lines


def _dropped_bits_lines(sample: _SolvedSample) -> list[str]:
    """Return a line if the late price is so low that the policy `local` leaves bits late that it could finish."""
    task_bits = sample.blocks[:, TASK]
    systems = Systems(sample.systems)
    user_only = SCHEME_NODES["local"]
    finishable_bits = np.minimum(task_bits, capacities_bits(sample.blocks, systems, user_only)).sum()
    late_bits = solve_rows(sample.blocks, systems, user_only, sample.late_price)[:, LATE]
    finished_bits = (task_bits - late_bits).sum()
    if finished_bits >= (1 - _DROPPED_SHARE) * finishable_bits:
        return []
    dropped_share = format_percent(1 - finished_bits / finishable_bits)
    return [
        f"  At this price `local` gives up {dropped_share} of the bits that it could finish. "
        'For an all-local energy, set late_price = "default"'
    ]


def _sample_notes(sample: _SolvedSample, high_late_share: float) -> list[str]:
    """Return warnings about values that suggest a wrong unit or a wrong scale."""
    notes = price_notes(sample.late_price, sample.bit_price)
    user_share, _, _, late_share = sample.bit_shares

    # Among many users, one is often in outage although the scenario is sound. So many bits must be late too.
    is_single_user = len(sample.feasible) == len(sample.blocks)
    if sample.outage_rate > _HIGH_OUTAGE_RATE and (is_single_user or late_share > high_late_share):
        notes.append(
            f"The work cannot finish in {format_percent(sample.outage_rate)} of blocks. Check the units of its size "
            "and time, and the number of users."
        )
    if user_share > _ALL_LOCAL_SHARE:
        notes.append("The optimum offloads almost nothing, so `local` will score about 1. Check the gains and noise.")
    if 0 < sample.blocks[:, TASK].max() < 1:
        notes.append('Every task is under one bit. A bare size is in bits; write a unit, as in "0.1 Mbit".')

    noises_w = sample.systems[:, _NOISE_COLUMNS][sample.links_in_use]
    thermal_noise_w = _THERMAL_NOISE_W_PER_HZ * sample.systems[0, column.BANDWIDTH]
    if noises_w.min() < thermal_noise_w / 100:
        notes.append('A noise is over 20 dB below thermal noise in this band. For a density, write "-174 dBm/Hz".')
    return notes


def _trace_lines(source: CellSource) -> list[str]:
    """Return a line about the trace, if there is one. If each user has a trace, it describes the first user's."""
    if not source.traces_in_use:
        return []
    rows = source.traces_in_use[0]
    size = f"{len(rows):,} block(s)"
    if source.traces:
        size += ", a series for each user"

    drawn_links = [name for name, gain in zip(LINK_NAMES, rows[0, :3], strict=True) if np.isnan(gain)]
    if not drawn_links:
        return [f"  Trace: {size}; every link measured"]
    listed = " and ".join(drawn_links)
    origin = "geometry and fading" if source.scenario.channel is None else "the channel function"
    return [f"  Trace: {size}; {listed} drawn from {origin}"]
