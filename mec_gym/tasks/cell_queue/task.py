"""`MecCellQueue-v0`: its options, its references and its notes."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Annotated, Any, TypeAlias

import numpy as np

from mec_gym.model import Allocation
from mec_gym.model.block import DURATION
from mec_gym.model.physics import PLAN_WIDTH
from mec_gym.scenarios import ScenarioLike, load_scenario
from mec_gym.support.checks import Array
from mec_gym.support.threads import in_threads
from mec_gym.tasks.cell_queue import causal_bound, planner
from mec_gym.tasks.cell_queue.api import checked_delay_price, checked_end_price
from mec_gym.tasks.cell_queue.clairvoyant import GAP, MAX_USER_BLOCKS, Foreseen, check_size, foresee, holding_prices
from mec_gym.tasks.cell_queue.load import MeanLoad, mean_load
from mec_gym.tasks.cell_queue.memo import remembered
from mec_gym.tasks.cell_queue.queues import QueuesInCell, bits_for
from mec_gym.tasks.cell_queue.serving import CellBlocks, Queues, Terms
from mec_gym.tasks.cell_queue.tuning import best_weights
from mec_gym.three_node import Bounds, Costs, Optimum, State
from mec_gym.three_node.options import EpisodeBlocks, LatePrice, Reward
from mec_gym.three_node.task import TINY_J, roll_out

# From what is known, and a rule's weights, to the bits `[n, users]` to serve.
Amounts: TypeAlias = Callable[[Queues, Terms, Array], Array]
DEFAULT_USERS = 8
# The log reward is linear up to about this many typical blocks. The plain log of each step would favour bursts.
_LOG_KNEE = 100
# No evaluation draws from this seed.
_TUNING_SEED, _TUNING_USER_BLOCKS, _LONGEST_TUNING = 14, 9600, 200


class CellQueueTask(QueuesInCell, Bounds):
    """Users with queues share one band and one server. Say how much of each backlog to serve now.

    In each block the tasks arrive, the cell runs the bits named at the least energy, and the rest wait.

    Actions: for each user, the share of its backlog to serve, from -1 (none) to 1 (all).
    Observations: for each user in turn, the numbers of `MecCell-v0` for a task of its backlog plus 0.01 bit a second
        and hertz; then `log10(duration / 1 s)` and `1 / (1 + blocks left)`.
    Reward: `-(energy_j + delay_price * waiting bits * duration)`. Bits that wait after the last block also cost
        `end_price` each. None is ever late.
    Episode end: termination after `episode_blocks`.

    Args:
        scenario: as in `MecCell-v0`, but without `[draw]`. Its tasks are the arrivals.
        users: how many. By default as many as the scenario lists, or else 8.
        delay_price: joules for each bit and second of waiting.
        end_price: joules for each bit left at the end. `auto` is twice the mean price of a bit when every user serves
            its mean arrival in every block, and at most the late price.
        episode_blocks: blocks in an episode, which starts with empty queues. Times `users`, at most 100,000.
        reward: `energy`, or `log` for `100 log(101 / (100 + cost / a typical block's cost))`.
        late_price: a block leaves the bits that would cost more than this, unless waiting can cost more still.
        coding: as in `MecCell-v0`.
    """

    env_id = "MecCellQueue-v0"
    horizon = "finite"
    reference = "clairvoyant"
    info_keys = ("waiting_j", "backlog_bits")

    def __init__(
        self,
        scenario: ScenarioLike = "bursty",
        users: Annotated[int | None, "How many users."] = None,
        delay_price: Annotated[float, "Joules for each bit and second of waiting."] = 1e-6,
        end_price: Annotated[float | str, "Joules for each bit left at the end, or auto."] = "auto",
        episode_blocks: EpisodeBlocks = 100,
        reward: Reward = "energy",
        late_price: LatePrice = None,
        coding: Annotated[str | None, "absolute, or relative for observations without units."] = None,
    ) -> None:
        if (scenario := load_scenario(scenario)).draw is not None:
            raise ValueError(
                f"The scenario {scenario.name!r} draws a cell for each episode, and {self.env_id} has one set of "
                "prices. Take one of its cells: load_scenario(...).drawn(0)."
            )
        users = len(scenario.users or ()) or DEFAULT_USERS if users is None else users
        super().__init__(scenario, users, "partial", reward, episode_blocks, late_price, coding=coding)
        check_size(self.steps, self.users)
        self.delay_price = checked_delay_price(delay_price)
        if isinstance(end_price, str) and end_price == "auto":
            end_price = self._automatic_end_price()
        self.end_price = checked_end_price(end_price, ", or 'auto'")
        del self.options["split"], self.options["search_limit"]
        self.options |= {"delay_price": self.delay_price, "end_price": self.end_price}
        self.set_spaces()

    @cached_property
    def load(self) -> MeanLoad:
        return mean_load(self.cells, self.late_price)

    def _automatic_end_price(self) -> float:
        return min(float(f"{2 * self.load.bit_price:.2g}"), self.late_price)

    def resolved_defaults(self) -> dict[str, Any]:
        return super().resolved_defaults() | {"end_price": self._automatic_end_price()}

    @cached_property
    def terms(self) -> Terms:
        return Terms(self.delay_price, self.end_price, self.load.arrival_bits or 1.0, self.load.bit_price)

    def rewards(self, state: State, costs: Costs) -> Array:
        if self.log_reward:
            return _LOG_KNEE * np.log((_LOG_KNEE + 1) / (_LOG_KNEE + costs.cost_j / (self.load.cost_j + TINY_J)))
        return -costs.cost_j

    def play_with_gradients(self, state: State, actions: Array) -> tuple[Costs, Array, Array, Array]:
        """`play`, and three derivatives `[n, users]` for a learner. Costs are in a typical user's cost of a block.

        They are those of the step's cost and of the backlog carried over, by the action; and of the cost to come, by
        the backlog. The last is the price of the last bit served, which holds where the actions are optimal.
        """
        cells, blocks_left = self.queues(state)
        solved = cells.serve(bits := bits_for(cells, actions), self.top_price)
        prices, is_last = cells.bit_prices(bits, solved, self.top_price), blocks_left[:, None] == 1
        saved = self.delay_price * cells.blocks[..., DURATION] + self.end_price * is_last
        unit_j, bits_by_action = self.load.cost_j / self.users + TINY_J, cells.task_bits / 2
        costs = self.costs(state, Allocation.unchecked(solved.plans))
        return costs, (prices - saved) * bits_by_action / unit_j, -bits_by_action * ~is_last, prices / unit_j

    def serve(self, state: State, amounts: Amounts, weights: Array) -> Allocation:
        queues = self.queues(state)
        bits = np.minimum(amounts(queues, self.terms, weights), queues.cells.task_bits)
        return Allocation.unchecked(queues.cells.serve(bits, self.top_price).plans)

    def costs_under(self, inputs: State, amounts: Amounts, weights: Array) -> Costs:
        """`[steps, episodes]`, with junk past an episode's end."""
        return roll_out(self, inputs, lambda _, state: self.serve(state, amounts, weights))[0]

    def tuned(self, amounts: Amounts, start: Sequence[float]) -> Array:
        """A rule's best weights on episodes that no evaluation draws."""
        short = copy.copy(self)
        short.steps = min(self.steps, _LONGEST_TUNING)
        count = int(np.clip(_TUNING_USER_BLOCKS // (short.steps * self.users), 1, 30))
        inputs = short.draw([np.random.default_rng(_TUNING_SEED)] * count)[0]
        is_live = self.tallies(inputs[:-1]).blocks_left > 0

        def cost_j(weights: Array) -> float:
            return float(self.costs_under(inputs, amounts, weights).cost_j.sum(where=is_live))

        problem = inputs.table, self.system.packed, self.terms, self.top_price
        return remembered(amounts.__name__, problem, partial(best_weights, cost_j, start))

    @cached_property
    def planner_weights(self) -> Array:
        return self.tuned(planner.planned_bits, planner.FIRST_WEIGHTS)

    def optimal_allocation(self, state: State) -> Allocation:
        """The planner's, since the causal optimum is not known."""
        return self.serve(state, planner.planned_bits, self.planner_weights)

    def _episodes(self, inputs: State) -> list[tuple[CellBlocks, Array]]:
        """Each one's blocks up to its end, and its `holding_prices`."""
        (blocks, systems), blocks_left = self.queues(inputs)
        lengths = enumerate(blocks_left[0].astype(int))
        episodes = [CellBlocks(blocks[:length, one], systems[0, one]) for one, length in lengths]
        return [(one, holding_prices(one.blocks[..., DURATION], self.delay_price, self.end_price)) for one in episodes]

    @property
    def _most_at_once(self) -> int:
        """Solves, so that many cores take no more memory than two of the largest episodes do."""
        return 2 * MAX_USER_BLOCKS // (self.steps * self.users)

    def foreseen(self, inputs: State) -> list[Foreseen]:
        """Each episode is solved once, whoever asks."""
        episodes = self._episodes(inputs)
        jobs = [
            partial(remembered, "foresee", (*one, holding), partial(foresee, one, holding)) for one, holding in episodes
        ]
        return in_threads("Clairvoyant bounds", jobs, self._most_at_once)

    def optimum(self, inputs: State) -> Optimum:
        """The plans, whose last blocks give back the gap. So a score is against the bound, however loose that is."""
        found, plans = self.foreseen(inputs), np.zeros((*inputs[:-1].table.shape[:2], self.users, PLAN_WIDTH))
        for episode, one in enumerate(found):
            plans[: len(one.plan.plans), episode] = one.plan.plans
        costs, allocation = roll_out(self, inputs, lambda step, _: Allocation.unchecked(plans[step]))
        for episode, one in enumerate(found):
            costs.cost_j[len(one.plan.plans) - 1, episode] -= one.plan.cost_j - one.bound_j
        bounds_j = np.array([one.bound_j for one in found])
        notes = () if max(one.gap for one in found) <= GAP else (_gap_note(found),)
        return Optimum(costs, allocation, self.outage(inputs), bounds_j, notes)

    def causal_bound_j(self, inputs: State, seeds: Sequence[int]) -> Array | None:
        """There is none on a trace, whose next row has no known law."""
        if self.cells.replayed:
            return None
        plan = partial(planner.plan, terms=self.terms, weights=self.planner_weights)
        kept_bits = self.kept_bits(self.costs_under(inputs, planner.planned_bits, self.planner_weights))

        def bound_j(episode: CellBlocks, holding: Array, kept: Array, seed: int) -> float:
            if (others := causal_bound.other_blocks(self.cells, episode.blocks, seed)) is None:
                return math.nan
            relaxed = partial(causal_bound.relaxed_bound_j, episode, holding, others, kept, plan)
            problem = *episode, holding, kept, self.planner_weights, self.terms
            return remembered(f"causal {seed}", problem, relaxed)

        each = zip(self._episodes(inputs), kept_bits.swapaxes(0, 1), seeds, strict=True)
        jobs = [partial(bound_j, *episode, kept, seed) for episode, kept, seed in each]
        bounds_j = np.array(in_threads("Causal bounds", jobs, self._most_at_once))
        return None if np.isnan(bounds_j).any() else bounds_j

    def outage(self, inputs: State, late_bits: Array | None = None) -> Array:
        """Nothing ever falls due."""
        return np.zeros(inputs[:-1].table.shape[:2], bool)

    def figures(self, means: Mapping[str, float]) -> dict[str, float]:
        """Waits are by Little's law. The worst is each episode's worst user's, averaged over the episodes."""
        arrived_bits, episodes = means["arrived_bits"] or 1.0, means["last_block"]
        found = {"wait_s": means["waited_bit_s"] / arrived_bits}
        if episodes:  # None may have been played to its end.
            found["worst_wait_s"] = means["worst_wait_s"] / episodes
            found["unserved_share"] = means["unserved_bits"] / arrived_bits
            found["end_charge_j"] = self.end_price * means["unserved_bits"] / episodes
        return found

    def notes(self) -> list[str]:
        overload = self.load.overload(self.late_price)
        note = (
            f"The mean load is about {overload:.3g} times what the cell can carry, so backlogs grow all through "
            "an episode whatever the policy does, and waits grow with episode_blocks. Use fewer users or smaller tasks."
        )
        return super().notes() + [note] * (overload > 1)


def _gap_note(found: Sequence[Foreseen]) -> str:
    # Rounded up to a power of ten, so that the notes of an evaluation's many parts merge.
    gap = 10.0 ** math.ceil(math.log10(max(one.gap for one in found)))
    return (
        f"On some episodes the cone program was solved only to within {100 * gap:g}%. Their bounds still hold, so the "
        "score may be up to that much too low."
    )
