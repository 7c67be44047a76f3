"""What a frame shows, as data, and as text for the `ansi` mode."""

from typing import NamedTuple

import numpy as np

from mec_gym.envs.binary import NODE_NAMES, BinaryTask
from mec_gym.envs.deadline import BLOCKS_LEFT, DeadlineTask
from mec_gym.envs.episodes import Episodes
from mec_gym.envs.ledger import COST_J, ENERGY_J
from mec_gym.envs.pairing import PairingTask
from mec_gym.envs.task import Task
from mec_gym.model import Allocation, Block, execute
from mec_gym.model.block import DURATION, GAINS, TASK
from mec_gym.support.checks import Array
from mec_gym.support.readable import decibels, si

LINK_NAMES = ("user-helper", "user-AP", "helper-AP")


class Part(NamedTuple):
    """A stretch of a bar. `kind` picks its colour."""

    kind: str
    size: float
    label: str


class Panel(NamedTuple):
    """One decision maker's step. In the pairing task, `helpers` is what each user got."""

    title: str
    bars: dict[str, list[Part]]
    helpers: Array | None


class Scene(NamedTuple):
    """The agent's panel, once it has acted, and the oracle's; with three `gains`, or the pairing task's `places_m`."""

    title: str
    panels: list[Panel]
    gains: Array | None
    places_m: Array | None


def scene_of(episodes: Episodes, index: int) -> Scene:
    task, clock, one = episodes.task, int(episodes.clocks[index]), slice(index, index + 1)
    played = episodes.played if clock else None
    rows = (played[0] if played else episodes.rows)[one]
    title = f"{task.env_id}, block {max(clock, 1)} of {episodes.lengths[index]}"
    if isinstance(task, PairingTask):
        best = task.best_actions(task.user_rows(rows))
        choices = {"agent": played[1][one], "oracle": best} if played else {"oracle": best}
        panels = [_pairing_panel(name, task, rows, actions) for name, actions in choices.items()]
        return Scene(title, panels, None, task.positions_m(rows)[0])

    work = f"{si(rows[0, TASK], 'bit')} in {si(rows[0, DURATION], 's')}"
    oracle = "oracle"
    if isinstance(task, DeadlineTask):
        work = f"{si(rows[0, TASK], 'bit')} left, {rows[0, BLOCKS_LEFT]:.0f} x {si(rows[0, DURATION], 's')} to go"
        oracle += "" if task.reference == "oracle" else " (as if blocks were independent)"
    panels = [_panel(oracle, task, rows, *task.best_plan(rows))]
    if played:
        agent = f"agent ({NODE_NAMES[played[1][index]]})" if isinstance(task, BinaryTask) else "agent"
        panels.insert(0, _panel(agent, task, rows, *task.plan(rows, played[1][one])))
    return Scene(f"{title}: {work}", panels, rows[0, GAINS], None)


def _panel(name: str, task: Task, rows: Array, blocks: Array, plans: Array) -> Panel:
    slots_s, bits, powers_w = plans[0].reshape(3, 3)
    outcome = execute(
        Allocation(slots_s=slots_s, bits=bits, powers_w=powers_w), Block.from_table(blocks[0]), task.system
    )
    ledger = task.account(rows, blocks, plans)[:, 0]
    server_s = outcome.finished_bits[2] / task.system.ap_max_cpu_hz * task.system.ap_cycles_per_bit
    time = [
        Part(f"slot {slot + 1}", slot_s, f"{si(slot_s, 's')} at {si(power_w, 'W')}") if power_w else _idle(slot_s)
        for slot, (slot_s, power_w) in enumerate(zip(slots_s, powers_w, strict=True))
    ]
    time += [
        _idle(max(blocks[0, DURATION] - slots_s.sum() - server_s, 0)),
        Part("slot 4", server_s, si(server_s, "s")),
    ]
    left_bits = rows[0, TASK] - outcome.finished_bits.sum()
    left = "late" if task.unit == "block" or rows[0, BLOCKS_LEFT] == 1 else "later"
    sizes = zip(("user", "helper", "AP", left), (*outcome.finished_bits, left_bits), strict=True)
    kinds = ("user", "helper", "slot 1", "slot 2", "slot 3", "late")
    energies = zip(kinds, (*outcome.computing_j, *outcome.transmit_j, ledger[COST_J] - ledger[ENERGY_J]), strict=True)
    bars = {"time": time, "bits": [Part(kind, size, si(size, "bit")) for kind, size in sizes]}
    return _finished(name, bars | {"energy": [Part(kind, size, si(size, "J")) for kind, size in energies]}, None)


def _idle(time_s: float) -> Part:
    return Part("idle", time_s, si(time_s, "s"))


def _pairing_panel(name: str, task: PairingTask, rows: Array, actions: Array) -> Panel:
    granted = task.granted(task.user_rows(rows), actions)[0]
    blocks, plans = task.plan(rows, actions)
    slots_s, bits, powers_w = np.split(plans, 3, axis=1)
    outcome = execute(Allocation(slots_s=slots_s, bits=bits, powers_w=powers_w), Block.from_table(blocks), task.system)
    late_bits = outcome.late_bits.sum()
    sizes = zip(("user", "helper", "AP", "late"), (*outcome.finished_bits.sum(axis=0), late_bits), strict=True)
    teams = [f"u{user}+h{helper - 1}" if helper else f"u{user}" for user, helper in enumerate(granted)]
    energy = [
        Part("paired" if helper else "alone", energy_j, f"{si(energy_j, 'J')} at {team}")
        for team, helper, energy_j in zip(teams, granted, outcome.energy_j, strict=True)
    ]
    energy.append(Part("late", task.late_price * late_bits, si(task.late_price * late_bits, "J")))
    return _finished(
        name, {"bits": [Part(kind, size, si(size, "bit")) for kind, size in sizes], "energy": energy}, granted
    )


def _finished(name: str, bars: dict[str, list[Part]], helpers: Array | None) -> Panel:
    """Drop rounding dust, and put the cost and any late bits in the title."""
    totals = {key: sum(part.size for part in parts) for key, parts in bars.items()}
    bars = {key: [part for part in parts if part.size > 1e-6 * totals[key]] for key, parts in bars.items()}
    late = "".join(f", {part.label} LATE" for part in bars["bits"] if part.kind == "late")
    return Panel(f"{name}: {si(totals['energy'], 'J')}{late}", bars, helpers)


def scene_text(scene: Scene) -> str:
    lines = [scene.title]
    if scene.gains is not None:
        lines.append(
            "gains: "
            + ", ".join(f"{name} {decibels(gain)}" for name, gain in zip(LINK_NAMES, scene.gains, strict=True))
        )
    for panel in scene.panels:
        lines.append(panel.title)
        for name, parts in panel.bars.items():
            lines.append(f"  {name:<7}" + " | ".join(f"{part.kind} {part.label}".strip() for part in parts))
    return "\n".join(lines) + "\n"
