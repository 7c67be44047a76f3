"""Defines the data that the frame of a three-node task shows, and builds it for a single user.

The package `rendering` draws a `Scene` as a picture or as text.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

from mec_gym.model import Allocation, execute
from mec_gym.model.physics import AP
from mec_gym.support.checks import Array
from mec_gym.support.formatting import format_si
from mec_gym.three_node.charges import undone_cost_j
from mec_gym.three_node.costs import Costs
from mec_gym.three_node.state import State

if TYPE_CHECKING:
    from mec_gym.three_node.task import Task

NODE_KINDS = ("user", "helper", "AP")
# One user with a helper has the model's four numbered slots. Elsewhere they are named by what happens in them.
SLOT_KINDS = ("slot 1", "slot 2", "slot 3", "slot 4")
PHASE_KINDS = ("to helper", "upload", "relay", "server")
# If only some of a scenario's systems have a helper, an agent can spend power on sending to one that is absent.
_PHASE_KINDS_WITHOUT_HELPER = ("wasted", "upload", "wasted", "server")
# A part that is a smaller share of its bar than this is rounding error, and is not shown.
_NEGLIGIBLE_SHARE = 1e-6


class Part(NamedTuple):
    """One segment of a stacked bar.

    Attributes:
        kind: what the time, bits or energy went to, such as "user" or "late". It decides the colour.
        size: the amount, in SI units.
        label: the amount as text.
        owner: the user that it belongs to, such as "u3", if there are several users.
    """

    kind: str
    size: float
    label: str
    owner: str = ""


class Panel(NamedTuple):
    """What the agent, or the oracle, did in one step. A map draws either `helpers` or `shares`.

    Attributes:
        title: who decided, and at what cost.
        bars: the parts of each stacked bar. The bars "bits" and "energy" are always there.
        helpers: `[users]`, the number of each user's helper plus 1, or 0 if it got none.
        shares: for each kind of node, and for unfinished work, its share `[users]` of each user's bits.
    """

    title: str
    bars: dict[str, list[Part]]
    helpers: Array | None = None
    shares: dict[str, Array] | None = None


class Scene(NamedTuple):
    """All that one frame shows. The links, maps and backlog are drawn above the panels if they have data.

    Attributes:
        work: a description of the step's work, for the frame's title.
        panels: the agent's panel, once it has acted, and then the oracle's.
        gains: `[3]`, the power gains of a single user's links.
        positions_m: `[users + helpers, 2]`, with the AP at the origin. Each panel gets a map of them.
        estimates: `[3]`, the agent's estimates of `gains`, if it does not know them.
        backlog_bits: `[blocks]` or `[blocks, users]`, up to this block. The viewer asks the task for it.
        has_helper: false to leave out the helper, its links and its slots.
        to_scale: false if the gains do not come from `positions_m`. The frame then states no distance.
    """

    work: str
    panels: list[Panel]
    gains: Array | None = None
    positions_m: Array | None = None
    estimates: Array | None = None
    backlog_bits: Array | None = None
    has_helper: bool = True
    to_scale: bool = True


def block_scene(
    task: "Task",
    state: State,
    actions: Array | None,
    *,
    work: str = "",
    agent: str = "agent",
    oracle: str = "oracle",
    unfinished_kind: str = "late",
) -> Scene:
    """Return the scene of a task with one user.

    Args:
        task: the task that plays the block.
        state: a batch of one state.
        actions: the agent's action in it, or None if the agent has not acted yet.
        work: a description of the work. By default it is the task's size and the block's length.
        agent, oracle: the names of the two panels.
        unfinished_kind: the word for bits that this block does not finish, such as "late" or "waiting".
    """
    panels = []
    if actions is not None:
        panels.append(_block_panel(agent, task, state, task.allocate(state, actions), unfinished_kind))
    panels.append(_block_panel(oracle, task, state, task.optimal_allocation(state), unfinished_kind))

    if not work:
        size = format_si(state.task_bits[0], "bit")
        duration = format_si(state.duration_s[0], "s")
        work = f"{size} in {duration}"
    return Scene(work, panels, gains=state.gains[0], has_helper=task.system_of_step(state).has_helper)


def _block_panel(name: str, task: "Task", state: State, allocations: Allocation, unfinished_kind: str) -> Panel:
    """Return the bars of time, bits and energy for a batch of one state and one allocation."""
    allocation = Allocation.from_table(allocations.table[0])
    costs = task.costs(state, allocations)
    system = task.system_of_step(state)
    outcome = execute(allocation, state[0].block, system)
    slot_kinds = SLOT_KINDS if system.has_helper else _PHASE_KINDS_WITHOUT_HELPER
    *radio_kinds, server_kind = slot_kinds

    time = []
    for kind, slot_s, power_w in zip(radio_kinds, allocation.slots_s, allocation.powers_w, strict=True):
        if power_w:
            label = format_si(slot_s, "s") + " at " + format_si(power_w, "W")
            time.append(Part(kind, slot_s, label))
        else:
            time.append(idle_part(slot_s))
    server_s = outcome.finished_bits[AP] / system.ap_max_cpu_hz * system.ap_cycles_per_bit
    idle_s = max(state.duration_s[0] - allocation.slots_s.sum() - server_s, 0)
    time.append(idle_part(idle_s))
    time += make_parts([server_kind], [server_s], "s")

    bits = make_parts(NODE_KINDS, outcome.finished_bits, "bit")
    bits += make_parts([unfinished_kind], [outcome.late_bits], "bit")

    energy = make_parts(["user", "helper"], outcome.computing_j, "J")
    energy += make_parts(radio_kinds, outcome.transmit_j, "J")
    # A subclass of the task may spend energy that the model of a block does not know of.
    energy += make_parts(["other"], [costs.energy_j[0] - outcome.energy_j], "J")
    energy += penalty_parts(task, costs, unfinished_kind)
    return make_panel(name, {"time": time, "bits": bits, "energy": energy})


def penalty_parts(task: "Task", costs: Costs, unfinished_kind: str) -> list[Part]:
    """Return what one step costs beyond its energy: for late bits, for bits that wait, and for anything else."""
    undone_j = undone_cost_j(task, costs)[0]
    waiting_j = 0.0
    if "waiting_j" in costs.own:
        waiting_j = min(costs.own["waiting_j"][0], undone_j)
    late_j = undone_j - waiting_j
    other_j = costs.cost_j[0] - costs.energy_j[0] - undone_j
    return make_parts(["late", unfinished_kind, "other cost"], [late_j, waiting_j, other_j], "J")


def make_parts(kinds: Iterable[str], sizes: Iterable[float | Array], unit: str) -> list[Part]:
    """Return a part of each kind, labelled with its size."""
    return [Part(kind, size, format_si(size, unit)) for kind, size in zip(kinds, map(float, sizes), strict=True)]


def idle_part(duration_s: float) -> Part:
    return Part("idle", duration_s, format_si(duration_s, "s"))


def make_panel(name: str, bars: dict[str, list[Part]], helpers: Array | None = None) -> Panel:
    """Return a panel without its negligible parts, whose title states the cost and any late bits."""
    visible_bars = {}
    for bar_name, parts in bars.items():
        # A task of one's own may pay a bonus that makes the total negative. Only positive parts can be drawn.
        negligible_size = _NEGLIGIBLE_SHARE * abs(total_size(parts))
        visible_bars[bar_name] = [part for part in parts if part.size > negligible_size]

    cost = format_si(total_size(bars["energy"]), "J")
    title = f"{name}: {cost}"
    for part in visible_bars["bits"]:
        if part.kind == "late":
            title += f", {part.label} LATE"
    return Panel(title, visible_bars, helpers)


def total_size(parts: Iterable[Part]) -> float:
    return sum(part.size for part in parts)
