"""What a frame shows."""

import numpy as np

from mec_gym.model import execute
from mec_gym.support.checks import Array
from mec_gym.support.formatting import si
from mec_gym.tasks.pairing.task import PairingTask
from mec_gym.three_node import State
from mec_gym.three_node.scene import NODE_KINDS, Panel, Part, Scene, panel, parts


def scene(task: PairingTask, state: State, actions: Array | None) -> Scene:
    panels = [] if actions is None else [_panel("agent", task, state, actions)]
    panels.append(_panel("oracle", task, state, task.best_actions(task.user_rows(state))))
    return Scene("", panels, places_m=task.positions_m(state)[0])


def _panel(name: str, task: PairingTask, state: State, actions: Array) -> Panel:
    granted = task.granted(task.user_rows(state), actions)[0]
    allocation = task.allocate(state, actions)
    outcome = execute(allocation, task.user_blocks(state, allocation).block, task.system)
    late_bits = float(np.sum(outcome.late_bits))
    bits = parts((*NODE_KINDS, "late"), (*outcome.finished_bits[0].sum(axis=0), late_bits), "bit")
    teams = [f"u{user}+h{helper - 1}" if helper else f"u{user}" for user, helper in enumerate(granted)]
    energy = [
        Part("paired" if helper else "alone", energy_j, si(energy_j, "J"), team)
        for team, helper, energy_j in zip(teams, granted, np.ravel(outcome.energy_j), strict=True)
    ]
    energy += parts(["late"], [task.late_price * late_bits], "J")
    return panel(name, {"bits": bits, "energy": energy}, granted)
