"""What a frame shows, as data."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

from mec_gym.model import Allocation, execute
from mec_gym.model.physics import AP
from mec_gym.support.checks import Array
from mec_gym.support.formatting import si
from mec_gym.three_node.charges import undone_cost_j
from mec_gym.three_node.costs import Costs
from mec_gym.three_node.state import State

if TYPE_CHECKING:
    from mec_gym.three_node.task import Task

NODE_KINDS = ("user", "helper", "AP")
SLOT_KINDS = ("slot 1", "slot 2", "slot 3", "slot 4")


class Part(NamedTuple):
    """A stretch of a bar. `kind` picks its colour, and `owner` says whose it is where there are several users."""

    kind: str
    size: float
    label: str
    owner: str = ""


class Panel(NamedTuple):
    """One decision maker's step, with the bars `bits` and `energy` at least. A map shows one of the last two fields.

    Attributes:
        helpers: `[users]`, what each user got: 0, or a helper's number plus 1.
        shares: by kind of node or of unfinished work, `[users]`: the share of each user's bits that it has.
    """

    title: str
    bars: dict[str, list[Part]]
    helpers: Array | None = None
    shares: dict[str, Array] | None = None


class Scene(NamedTuple):
    """The agent's panel, once it has acted, and the oracle's. Above them go whichever pictures have data.

    Attributes:
        work: what there is to do, for the title.
        gains: `[3]`, of one user's links. `estimates` is what the agent took them to be, where that differs.
        places_m: `[users + helpers, 2]`, with the AP at the origin, for a map of each panel.
        backlog_bits: `[blocks]` or `[blocks, users]`, up to this block. The viewer asks the task for it.
        has_helper: false to leave out the helper, its links and its slots.
        to_scale: false where the gains do not come from `places_m`, so that no distance is stated.
    """

    work: str
    panels: list[Panel]
    gains: Array | None = None
    places_m: Array | None = None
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
    left: str = "late",
) -> Scene:
    """The scene of a task with one user. `left` is the word for bits that are not finished."""
    panels = [] if actions is None else [_block_panel(agent, task, state, task.allocate(state, actions), left)]
    panels.append(_block_panel(oracle, task, state, task.optimal_allocation(state), left))
    work = work or f"{si(state.task_bits[0], 'bit')} in {si(state.duration_s[0], 's')}"
    return Scene(work, panels, state.gains[0], has_helper=task.system_of_step(state).has_helper)


def _block_panel(name: str, task: "Task", state: State, allocation: Allocation, left: str) -> Panel:
    plan, block, costs = Allocation.from_table(allocation.table[0]), state[0].block, task.costs(state, allocation)
    system = task.system_of_step(state)
    outcome = execute(plan, block, system)
    server_s = outcome.finished_bits[AP] / system.ap_max_cpu_hz * system.ap_cycles_per_bit
    time = [
        Part(kind, slot_s, f"{si(slot_s, 's')} at {si(power_w, 'W')}") if power_w else idle(slot_s)
        for kind, slot_s, power_w in zip(SLOT_KINDS, plan.slots_s, plan.powers_w, strict=False)
    ]
    idle_s = max(state.duration_s[0] - plan.slots_s.sum() - server_s, 0)
    time += [idle(idle_s), Part("slot 4", server_s, si(server_s, "s"))]
    bits = parts((*NODE_KINDS, left), (*outcome.finished_bits, outcome.late_bits), "bit")
    other_j = costs.energy_j[0] - outcome.energy_j
    kinds = ("user", "helper", *SLOT_KINDS[:3], "other")
    energy = parts(kinds, (*outcome.computing_j, *outcome.transmit_j, other_j), "J")
    return panel(name, {"time": time, "bits": bits, "energy": [*energy, *charges(task, costs, left)]})


def charges(task: "Task", costs: Costs, left: str) -> list[Part]:
    """What one step costs beyond its energy. `left` is the word for bits that wait."""
    undone_j = undone_cost_j(task, costs)[0]
    waiting_j = min(costs.own["waiting_j"][0], undone_j) if "waiting_j" in costs.own else 0.0
    other_j = costs.cost_j[0] - costs.energy_j[0] - undone_j
    return parts(("late", left, "other cost"), (undone_j - waiting_j, waiting_j, other_j), "J")


def parts(kinds: Iterable[str], sizes: Iterable[Any], unit: str) -> list[Part]:
    return [Part(kind, size, si(size, unit)) for kind, size in zip(kinds, sizes, strict=True)]


def idle(time_s: float) -> Part:
    return Part("idle", time_s, si(time_s, "s"))


def panel(name: str, bars: dict[str, list[Part]], helpers: Array | None = None) -> Panel:
    """Drop rounding dust, and put the cost and any late bits in the title."""
    totals = {key: sum(part.size for part in bar) for key, bar in bars.items()}
    bars = {key: [part for part in bar if part.size > 1e-6 * totals[key]] for key, bar in bars.items()}
    late = "".join(f", {part.label} LATE" for part in bars["bits"] if part.kind == "late")
    return Panel(f"{name}: {si(totals['energy'], 'J')}{late}", bars, helpers)
