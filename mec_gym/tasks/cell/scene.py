"""Build the frame of a cell: where the users are, where their bits are computed, and each one's time and energy."""

from collections.abc import Sequence

import numpy as np

from mec_gym.model import Allocation
from mec_gym.model.physics import AP, BITS_AT, PLAN_WIDTH, USER
from mec_gym.model.system import AP_CYCLES, AP_MAX_CPU, HAS_HELPER, Systems
from mec_gym.support.checks import Array
from mec_gym.support.formatting import format_si
from mec_gym.tasks.cell.base import CellBase
from mec_gym.three_node import Costs, State
from mec_gym.three_node.costs import run_blocks
from mec_gym.three_node.scene import (
    NODE_KINDS,
    PHASE_KINDS,
    Panel,
    Part,
    Scene,
    idle_part,
    make_panel,
    make_parts,
    penalty_parts,
)

# With more users than this, a bar shows their sum and not a part for each.
_MAX_USERS_IN_A_BAR = 40
# Dividing by at least this gives a user without a task shares of zero.
_TINY_BITS = 1e-300


def scene(
    task: CellBase, state: State, actions: Array | None, *, oracle: str = "oracle", unfinished_kind: str = "late"
) -> Scene:
    """Return a cell's scene. `oracle` names the second panel, and `unfinished_kind` the bits that are not finished."""
    panels = []
    if actions is not None:
        panels.append(_panel("agent", task, state, task.allocate(state, actions), unfinished_kind))
    panels.append(_panel(oracle, task, state, task.optimal_allocation(state), unfinished_kind))

    cell = task.cell(state)
    has_helper = bool(cell.systems.packed[0, :, HAS_HELPER].any())
    positions_m = cell.positions_m[0]
    to_scale = task.scenario.generated
    if not to_scale:
        # The gains of a trace or a channel function ignore the distances, so all users are drawn on one circle.
        distances_m = np.hypot(*positions_m.T)
        positions_m = positions_m / distances_m[:, None]

    blocks = State(task.blocks(state)[0])
    users = "1 user" if task.users == 1 else f"{task.users} users"
    size = format_si(blocks.task_bits.sum(), "bit")
    duration = format_si(blocks.duration_s[0], "s")
    work = f"{users}, {size} in {duration}"
    return Scene(work, panels, positions_m=positions_m, has_helper=has_helper, to_scale=to_scale)


def _panel(name: str, task: CellBase, state: State, allocations: Allocation, unfinished_kind: str) -> Panel:
    """Return the bars and the map's shares for a batch of one cell and one allocation."""
    cell = task.cell(state)
    # These three have a row for each user.
    allocation = Allocation.unchecked(allocations.table[0])
    blocks = State(cell.blocks[0])
    systems = cell.systems.packed[0]

    time = _time_parts(allocation, blocks, systems)

    unfinished_bits = np.maximum(blocks.task_bits - allocation.bits.sum(axis=1), 0)
    bits = _user_parts(NODE_KINDS, allocation.bits, "bit")
    bits += make_parts([unfinished_kind], [unfinished_bits.sum()], "bit")

    energy = _energy_parts(allocation, blocks, systems, task.user_costs(state, allocations))
    energy += penalty_parts(task, task.costs(state, allocations), unfinished_kind)

    task_bits = np.maximum(blocks.task_bits, _TINY_BITS)
    shares = {kind: allocation.bits[:, node] / task_bits for node, kind in enumerate(NODE_KINDS)}
    shares[unfinished_kind] = unfinished_bits / task_bits

    panel = make_panel(name, {"time": time, "bits": bits, "energy": energy})
    return panel._replace(shares=shares)


def _time_parts(allocation: Allocation, blocks: State, systems: Array) -> list[Part]:
    """Return the block in order: all users send to their helpers, each sends to the AP, and the server computes."""
    server_s_per_bit = systems[:, AP_CYCLES] / systems[:, AP_MAX_CPU]
    server_s = allocation.bits[:, AP] @ server_s_per_bit
    idle_s = max(blocks.duration_s[0] - allocation.slots_s.sum() - server_s, 0)

    parts = _user_parts(PHASE_KINDS[:1], allocation.slots_s[:, :1], "s")
    parts += _user_parts(PHASE_KINDS[1:3], allocation.slots_s[:, 1:], "s")
    parts.append(idle_part(idle_s))
    parts += make_parts(PHASE_KINDS[3:], [server_s], "s")
    return parts


def _energy_parts(allocation: Allocation, blocks: State, systems: Array, user_costs: Costs) -> list[Part]:
    """Return each user's energy for its own CPU, for its helper's CPU, and for each of its transmissions."""
    # The costs do not tell the two CPUs apart, so the user's is found by running its local bits alone.
    local_only = np.zeros((len(systems), PLAN_WIDTH))
    local_only[:, BITS_AT + USER] = allocation.bits[:, USER]
    user_cpu_j = run_blocks(blocks.table, local_only, Systems(np.array(systems)), 0.0).energy_j
    helper_cpu_j = user_costs.energy_j[0] - user_costs.transmit_j[0] - user_cpu_j
    transmit_j = allocation.slots_s * allocation.powers_w

    energies_j = np.column_stack([user_cpu_j, helper_cpu_j, transmit_j])
    return _user_parts(("user", "helper", *PHASE_KINDS[:3]), energies_j, "J")


def _user_parts(kinds: Sequence[str], sizes: Array, unit: str) -> list[Part]:
    """Return a part for each user and kind from `sizes [users, kinds]`, or for each kind if there are many users."""
    if len(sizes) > _MAX_USERS_IN_A_BAR:
        return make_parts(kinds, sizes.sum(axis=0), unit)

    parts = []
    for user, user_sizes in enumerate(sizes):
        for part in make_parts(kinds, user_sizes, unit):
            parts.append(part._replace(owner=f"u{user}"))
    return parts
