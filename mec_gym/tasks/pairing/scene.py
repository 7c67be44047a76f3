"""Build the frame of the pairing task: a map of which user got which helper, and each user's energy."""

import numpy as np

from mec_gym.model import execute
from mec_gym.support.checks import Array
from mec_gym.support.formatting import format_si
from mec_gym.tasks.pairing.task import PairingTask
from mec_gym.three_node import State
from mec_gym.three_node.scene import NODE_KINDS, Panel, Part, Scene, make_panel, make_parts


def scene(task: PairingTask, state: State, actions: Array | None) -> Scene:
    panels = []
    if actions is not None:
        panels.append(_panel("agent", task, state, actions))
    best_actions = task.best_actions(task.user_rows(state))
    panels.append(_panel("oracle", task, state, best_actions))
    return Scene("", panels, positions_m=task.positions_m(state)[0])


def _panel(name: str, task: PairingTask, state: State, actions: Array) -> Panel:
    """Return the bars of bits and energy. There is no bar of time, because each user has a block of its own."""
    # Each entry is the number of the user's helper plus 1, or 0 if it got none.
    helpers = task.granted_helpers(task.user_rows(state), actions)[0]
    allocation = task.allocate(state, actions)
    outcome = execute(allocation, task.user_blocks(state, allocation).block, task.system)
    late_bits = float(np.sum(outcome.late_bits))

    bits = make_parts(NODE_KINDS, outcome.finished_bits[0].sum(axis=0), "bit")
    bits += make_parts(["late"], [late_bits], "bit")

    energy = []
    for user, energy_j in enumerate(np.ravel(outcome.energy_j)):
        label = format_si(energy_j, "J")
        if helpers[user]:
            helper = helpers[user] - 1
            energy.append(Part("paired", energy_j, label, owner=f"u{user}+h{helper}"))
        else:
            energy.append(Part("alone", energy_j, label, owner=f"u{user}"))
    energy += make_parts(["late"], [task.late_price * late_bits], "J")
    return make_panel(name, {"bits": bits, "energy": energy}, helpers)
