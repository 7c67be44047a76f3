"""What a frame shows: where the users are, which nodes each chose, and whose each part of the block is."""

from collections.abc import Sequence

import numpy as np

from mec_gym.model import Allocation
from mec_gym.model.physics import AP, BITS_AT, PLAN_WIDTH, USER
from mec_gym.model.system import AP_CYCLES, AP_MAX_CPU, Systems
from mec_gym.support.checks import Array
from mec_gym.support.formatting import si
from mec_gym.tasks.cell.base import CellBase
from mec_gym.three_node import State
from mec_gym.three_node.costs import run_blocks
from mec_gym.three_node.scene import NODE_KINDS, SLOT_KINDS, Panel, Part, Scene, charges, idle, panel

# With more users, a bar adds them up.
_NAMED_USERS = 12


def scene(task: CellBase, state: State, actions: Array | None, *, oracle: str = "oracle", left: str = "late") -> Scene:
    """`left` is the word for bits that are not finished."""
    panels = [] if actions is None else [_panel("agent", task, state, task.allocate(state, actions), left)]
    panels.append(_panel(oracle, task, state, task.optimal_allocation(state), left))
    blocks, places_m = State(task.blocks(state)[0]), task.cell(state).positions_m[0]
    if not (to_scale := task.scenario.generated):
        places_m = places_m / np.hypot(*places_m.T)[:, None]
    users = f"{task.users} user" + "s" * (task.users > 1)
    work = f"{users}, {si(blocks.task_bits.sum(), 'bit')} in {si(blocks.duration_s[0], 's')}"
    return Scene(work, panels, places_m=places_m, has_helper=task.cells.has_helpers, to_scale=to_scale)


def _panel(name: str, task: CellBase, state: State, allocation: Allocation, left: str) -> Panel:
    cell, plan = task.cell(state), Allocation.unchecked(allocation.table[0])
    blocks, systems = State(cell.blocks[0]), cell.systems.packed[0]
    each, team = task.user_costs(state, allocation), task.costs(state, allocation)

    server_s = plan.bits[:, AP] @ (systems[:, AP_CYCLES] / systems[:, AP_MAX_CPU])
    time = _parts(SLOT_KINDS[:1], plan.slots_s[:, :1], "s") + _parts(SLOT_KINDS[1:3], plan.slots_s[:, 1:], "s")
    time += [
        idle(max(blocks.duration_s[0] - plan.slots_s.sum() - server_s, 0)),
        Part("slot 4", server_s, si(server_s, "s")),
    ]

    left_bits = np.maximum(blocks.task_bits - plan.bits.sum(axis=1), 0)
    bits = [*_parts(NODE_KINDS, plan.bits, "bit"), Part(left, left_bits.sum(), si(left_bits.sum(), "bit"))]
    shares = np.column_stack([plan.bits, left_bits]) / np.maximum(blocks.task_bits, 1e-300)[:, None]

    alone = np.zeros((task.users, PLAN_WIDTH))
    alone[:, BITS_AT + USER] = plan.bits[:, USER]
    user_j = run_blocks(blocks.table, alone, Systems(np.array(systems)), 0.0).energy_j
    spent_j = np.column_stack([user_j, each.energy_j[0] - each.transmit_j[0] - user_j, plan.slots_s * plan.powers_w])
    energy = _parts((*NODE_KINDS[:AP], *SLOT_KINDS[:3]), spent_j, "J")
    shown = panel(name, {"time": time, "bits": bits, "energy": [*energy, *charges(task, team, left)]})
    return shown._replace(shares=dict(zip((*NODE_KINDS, left), shares.T, strict=True)))


def _parts(kinds: Sequence[str], sizes: Array, unit: str) -> list[Part]:
    """From `sizes [users, kinds]`."""
    owned = (
        {f"u{user}": own for user, own in enumerate(sizes)} if len(sizes) <= _NAMED_USERS else {"": sizes.sum(axis=0)}
    )
    return [
        Part(kind, size, si(size, unit), owner)
        for owner, own in owned.items()
        for kind, size in zip(kinds, own, strict=True)
    ]
