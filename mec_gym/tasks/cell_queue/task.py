"""The task of `MecCellQueue-v0`: its options, rewards, tuned policies, references and notes."""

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
from mec_gym.support.threads import run_in_threads
from mec_gym.tasks.cell_queue import causal_bound, planner
from mec_gym.tasks.cell_queue.api import checked_delay_price, checked_end_price
from mec_gym.tasks.cell_queue.clairvoyant import (
    GAP,
    MAX_USER_BLOCKS,
    ClairvoyantSolution,
    check_size,
    holding_prices_of,
    solve_clairvoyant,
)
from mec_gym.tasks.cell_queue.load import MeanLoad, mean_load
from mec_gym.tasks.cell_queue.memo import memoised
from mec_gym.tasks.cell_queue.queues import QueuesInCell, bits_to_serve
from mec_gym.tasks.cell_queue.serving import CellBlocks, PolicyConstants, Queues
from mec_gym.tasks.cell_queue.tuning import best_weights
from mec_gym.three_node import Bounds, Costs, Optimum, State
from mec_gym.three_node.options import CellCoding, CellUsers, DelayPrice, EpisodeBlocks, LatePrice, Reward
from mec_gym.three_node.task import TINY_J, roll_out

# A serving rule maps what a causal policy knows, the task's constants and its own weights to the bits `[n, users]` to
# serve.
ServingRule: TypeAlias = Callable[[Queues, PolicyConstants, Array], Array]
DEFAULT_USERS = 8
# The log reward is linear up to the cost of about this many typical blocks. A plain log would favour bursts.
_LOG_KNEE = 100
# Weights are tuned on episodes from this seed, which no evaluation draws from.
_TUNING_SEED = 14
# The tuning episodes have about this many blocks times users in all, within the two limits below.
_TUNING_USER_BLOCKS = 9600
_MAX_TUNING_STEPS = 200
_MAX_TUNING_EPISODES = 30


class CellQueueTask(QueuesInCell, Bounds):
    """Users with queues share one band and one server. Choose how much of each backlog to serve now.

    In each block the tasks arrive, the cell serves the chosen bits at the least energy, and the rest wait.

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
        late_price: a bit is left waiting if serving it would cost more than both this and its longest wait.
        coding: as in `MecCell-v0`.
    """

    env_id = "MecCellQueue-v0"
    horizon = "finite"
    reference = "clairvoyant"
    info_keys = ("waiting_j", "backlog_bits")

    def __init__(
        self,
        scenario: ScenarioLike = "bursty",
        users: CellUsers = None,
        delay_price: DelayPrice = 1e-6,
        end_price: Annotated[
            float | str, "The penalty in joules for each bit that is still queued when an episode ends, or auto."
        ] = "auto",
        episode_blocks: EpisodeBlocks = 100,
        reward: Reward = "energy",
        late_price: LatePrice = None,
        coding: CellCoding = None,
    ) -> None:
        scenario = load_scenario(scenario)
        if scenario.draw is not None:
            raise ValueError(
                f"The scenario {scenario.name!r} draws a cell for each episode, and {self.env_id} has one set of "
                "prices. Take one of its cells: load_scenario(...).drawn(0)."
            )
        if users is None:
            users = len(scenario.users) if scenario.users else DEFAULT_USERS
        super().__init__(scenario, users, "partial", reward, episode_blocks, late_price, coding=coding)
        check_size(self.steps, self.users)

        self.delay_price = checked_delay_price(delay_price)
        if isinstance(end_price, str) and end_price == "auto":
            end_price = self._automatic_end_price()
        self.end_price = checked_end_price(end_price, ", or 'auto'")

        # The cell has recorded two options that this task does not offer.
        del self.options["split"]
        del self.options["search_limit"]
        self.options["delay_price"] = self.delay_price
        self.options["end_price"] = self.end_price
        self.set_spaces()

    @cached_property
    def load(self) -> MeanLoad:
        """The costs of the scenario's mean load, which set the scale of prices and rewards."""
        return mean_load(self.cells, self.late_price)

    def _automatic_end_price(self) -> float:
        """Return twice the mean price of a bit, rounded to two digits, and at most the late price."""
        price = 2 * self.load.bit_price
        rounded_price = float(f"{price:.2g}")
        return min(rounded_price, self.late_price)

    def resolved_defaults(self) -> dict[str, Any]:
        return super().resolved_defaults() | {"end_price": self._automatic_end_price()}

    @cached_property
    def terms(self) -> PolicyConstants:
        """The constants that the serving rules need. Pickled tasks store them under this name."""
        arrival_bits = self.load.arrival_bits or 1.0  # The rules divide by it.
        return PolicyConstants(self.delay_price, self.end_price, arrival_bits, self.load.bit_price)

    def rewards(self, state: State, costs: Costs) -> Array:
        if self.log_reward:
            relative_cost = costs.cost_j / (self.load.cost_j + TINY_J)
            return _LOG_KNEE * np.log((_LOG_KNEE + 1) / (_LOG_KNEE + relative_cost))
        return -costs.cost_j

    def play_with_gradients(self, state: State, actions: Array) -> tuple[Costs, Array, Array, Array]:
        """Return the costs of `play`, and three derivatives `[n, users]` for a learner.

        They are, in order, `d step's cost / d action`, `d backlog carried over / d action` and
        `d future cost / d backlog`. The last is taken to be the price of the last bit served, which holds where the
        actions are optimal. Their unit of cost is that of a typical user in one block.
        """
        cells, blocks_left = self.queues(state)
        bits = bits_to_serve(cells, actions)
        solution = cells.serve(bits, self.top_price)
        costs = self.costs(state, Allocation.unchecked(solution.plans))

        is_last_block = blocks_left[:, None] == 1
        serving_prices = cells.marginal_prices(bits, solution, self.top_price)
        holding_prices = self.delay_price * cells.blocks[..., DURATION] + self.end_price * is_last_block
        unit_j = self.load.cost_j / self.users + TINY_J
        bits_by_action = cells.task_bits / 2

        cost_by_action = (serving_prices - holding_prices) * bits_by_action / unit_j
        backlog_by_action = -bits_by_action * ~is_last_block
        future_cost_by_backlog = serving_prices / unit_j
        return costs, cost_by_action, backlog_by_action, future_cost_by_backlog

    def _allocate_by_rule(self, state: State, rule: ServingRule, weights: Array) -> Allocation:
        queues = self.queues(state)
        bits = np.minimum(rule(queues, self.terms, weights), queues.cells.task_bits)
        return Allocation.unchecked(queues.cells.serve(bits, self.top_price).plans)

    def costs_of_rule(self, inputs: State, rule: ServingRule, weights: Array) -> Costs:
        """Return the costs `[steps, episodes]` of playing a serving rule. Those after an episode's end mean nothing."""
        costs, _ = roll_out(self, inputs, lambda _, state: self._allocate_by_rule(state, rule, weights))
        return costs

    def tune_weights(self, rule: ServingRule, start: Sequence[float]) -> Array:
        """Return the best weights of a serving rule, found on episodes that no evaluation draws."""
        short_task = copy.copy(self)
        short_task.steps = min(self.steps, _MAX_TUNING_STEPS)
        episode_count = int(np.clip(_TUNING_USER_BLOCKS // (short_task.steps * self.users), 1, _MAX_TUNING_EPISODES))
        rng = np.random.default_rng(_TUNING_SEED)
        inputs, _ = short_task.draw([rng] * episode_count)
        in_episode = self.queue_counters(inputs[:-1]).blocks_left > 0

        def total_cost_j(weights: Array) -> float:
            costs = self.costs_of_rule(inputs, rule, weights)
            return float(costs.cost_j.sum(where=in_episode))

        cache_inputs = (inputs.table, self.system.packed, self.terms, self.top_price)
        return memoised(rule.__name__, cache_inputs, partial(best_weights, total_cost_j, start))

    @cached_property
    def planner_weights(self) -> Array:
        return self.tune_weights(planner.planned_bits, planner.INITIAL_WEIGHTS)

    def optimal_allocation(self, state: State) -> Allocation:
        """Return the planner's allocation, since the causal optimum is not known."""
        return self._allocate_by_rule(state, planner.planned_bits, self.planner_weights)

    def _split_episodes(self, inputs: State) -> list[tuple[CellBlocks, Array]]:
        """Return each episode's blocks up to its end, together with its holding prices."""
        cells, blocks_left = self.queues(inputs)
        episodes = []
        for index, length in enumerate(blocks_left[0].astype(int)):
            episode = CellBlocks(cells.blocks[:length, index], cells.systems[0, index])
            holding_prices = holding_prices_of(episode.blocks[..., DURATION], self.delay_price, self.end_price)
            episodes.append((episode, holding_prices))
        return episodes

    @property
    def _max_parallel_solves(self) -> int:
        """This many episodes together take no more memory than two of the largest allowed size."""
        return 2 * MAX_USER_BLOCKS // (self.steps * self.users)

    def clairvoyant_solutions(self, inputs: State) -> list[ClairvoyantSolution]:
        """Solve the episodes in parallel. Solutions are cached, so the reference and the policies share them."""
        jobs = []
        for episode, holding_prices in self._split_episodes(inputs):
            cache_inputs = (episode.blocks, episode.systems, holding_prices)
            solve = partial(solve_clairvoyant, episode, holding_prices)
            jobs.append(partial(memoised, "clairvoyant", cache_inputs, solve))
        return run_in_threads("Clairvoyant bounds", jobs, self._max_parallel_solves)

    def optimum(self, inputs: State) -> Optimum:
        """Play the clairvoyant plans, and take each one's gap off the cost of its last block.

        A score is then against the lower bound, however loose that is.
        """
        solutions = self.clairvoyant_solutions(inputs)
        steps, episode_count = inputs[:-1].table.shape[:2]
        plans = np.zeros((steps, episode_count, self.users, PLAN_WIDTH))
        for episode, solution in enumerate(solutions):
            plans[: len(solution.executed.plans), episode] = solution.executed.plans

        costs, allocation = roll_out(self, inputs, lambda step, _: Allocation.unchecked(plans[step]))
        for episode, solution in enumerate(solutions):
            last_step = len(solution.executed.plans) - 1
            costs.cost_j[last_step, episode] -= solution.executed.cost_j - solution.bound_j

        bounds_j = np.array([solution.bound_j for solution in solutions])
        largest_gap = max(solution.gap for solution in solutions)
        notes = () if largest_gap <= GAP else (_gap_note(largest_gap),)
        return Optimum(costs, allocation, self.outage(inputs), bounds_j, notes)

    def causal_bound_j(self, inputs: State, seeds: Sequence[int]) -> Array | None:
        """Return each episode's sample of the causal bound.

        A trace has no such bound, since the distribution of its next row is unknown.
        """
        if self.cells.traces_in_use:
            return None
        weights = self.planner_weights
        decide = partial(planner.decide, constants=self.terms, weights=weights)
        planner_costs = self.costs_of_rule(inputs, planner.planned_bits, weights)
        planner_backlogs = self.backlogs_after(planner_costs).swapaxes(0, 1)

        def bound_j(episode: CellBlocks, holding_prices: Array, backlog_bits: Array, seed: int) -> float:
            alternatives = causal_bound.alternative_blocks(self.cells, episode.blocks, seed)
            if alternatives is None:
                return math.nan
            solve = partial(causal_bound.relaxed_bound_j, episode, holding_prices, alternatives, backlog_bits, decide)
            cache_inputs = (episode.blocks, episode.systems, holding_prices, backlog_bits, weights, self.terms)
            return memoised(f"causal {seed}", cache_inputs, solve)

        jobs = []
        episodes = self._split_episodes(inputs)
        for (episode, holding_prices), backlog_bits, seed in zip(episodes, planner_backlogs, seeds, strict=True):
            jobs.append(partial(bound_j, episode, holding_prices, backlog_bits, seed))
        bounds_j = np.array(run_in_threads("Causal bounds", jobs, self._max_parallel_solves))
        return None if np.isnan(bounds_j).any() else bounds_j

    def outage(self, inputs: State, late_bits: Array | None = None) -> Array:
        """Return no outage, since no bit has a deadline."""
        return np.zeros(inputs[:-1].table.shape[:2], bool)

    def figures(self, means: Mapping[str, float]) -> dict[str, float]:
        """Return the mean wait by Little's law, and three figures of the finished episodes, if there are any.

        `worst_wait_s` is the mean wait of each episode's worst user, averaged over the episodes.
        """
        arrived_bits = means["arrived_bits"] or 1.0
        figures = {"wait_s": means["waited_bit_s"] / arrived_bits}
        episodes_per_step = means["last_block"]
        if episodes_per_step:
            figures["worst_wait_s"] = means["worst_wait_s"] / episodes_per_step
            figures["unserved_share"] = means["unserved_bits"] / arrived_bits
            figures["end_charge_j"] = self.end_price * means["unserved_bits"] / episodes_per_step
        return figures

    def notes(self) -> list[str]:
        overload = self.load.overload(self.late_price)
        notes = list(super().notes())
        if overload > 1:
            notes.append(
                f"The mean load is about {overload:.3g} times what the cell can carry, so backlogs grow all through "
                "an episode whatever the policy does, and waits grow with episode_blocks. "
                "Use fewer users or smaller tasks."
            )
        return notes


def _gap_note(gap: float) -> str:
    # The gap is rounded up to a power of ten, so that the many chunks of an evaluation give the same note.
    percent = 100 * 10.0 ** math.ceil(math.log10(gap))
    return (
        f"On some episodes the cone program was solved only to within {percent:g}%. Their bounds still hold, so the "
        "score may be up to that much too low."
    )
