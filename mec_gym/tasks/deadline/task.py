"""The task of `MecDeadline-v0`: its options, observations, actions, costs and optimum."""

from collections.abc import Sequence
from functools import cached_property
from typing import Annotated

import numpy as np
from gymnasium import spaces

from mec_gym.model import Allocation, Block
from mec_gym.model.block import BLOCK
from mec_gym.scenarios import ScenarioLike
from mec_gym.scenarios.channels import Generators
from mec_gym.scenarios.late_price import SAMPLE_BLOCKS
from mec_gym.solvers import capacity
from mec_gym.solvers.horizon import Outlook, compute_outlook, split_job
from mec_gym.support.checks import Array, check_integer, check_number
from mec_gym.tasks.deadline.causal_bound import relaxed_bound_j
from mec_gym.tasks.deadline.channel_state import alternative_blocks
from mec_gym.tasks.deadline.planner import Job, Planner, fit_planner
from mec_gym.three_node import Costs, Field, Optimum, State
from mec_gym.three_node.amounts import AmountTask, with_task_bits
from mec_gym.three_node.coding import GAIN_UNIT, LOG_LIMIT, linear_scale, log_scale
from mec_gym.three_node.costs import LATE_TOLERANCE
from mec_gym.three_node.options import Control, LatePrice, Power, Reward
from mec_gym.three_node.pricing import Pricing
from mec_gym.three_node.single_user import local_cost_j
from mec_gym.three_node.task import roll_out

MAX_DEADLINE_BLOCKS = 200
# The oracle's dynamic programming uses a sample of this many blocks, and grids of this many prices and amounts.
OUTLOOK_SAMPLE = 16_384
OUTLOOK_GRID = 192
# The causal bound compares each block with this many antithetic pairs of alternatives.
_ALTERNATIVE_PAIRS = 12

# These are positions in an observation, and then its size.
_OBSERVED_GAINS = slice(3)
_OBSERVED_BITS, _OBSERVED_BLOCKS_LEFT, _OBSERVED_DURATION, _OBSERVATION_SIZE = range(3, 7)
_BITS_UNIT = 1e6


class JobState(State):
    """A step of the job.

    Attributes:
        task_bits: the bits of the job that are left.
        blocks_left: the blocks until the deadline, this one included.
        spent_j: the episode's cost before this step, which the log reward needs.
    """

    blocks_left = Field()
    spent_j = Field()


class DeadlineTask(AmountTask):
    """Finish one job within `deadline_blocks` blocks. Unfinished bits carry over.

    Actions: the share of the bits left to attempt now, from -1 (none) to 1 (all). With `control="allocation"`,
        the actions of `MecOffload-v0` for those bits follow.
    Observations: `log10(gain / 1e-10)` of the three links, `log10(bits left / 1 Mbit)`, the blocks left,
        and `log10(duration / 1 s)`. Without a helper, its two links are left out.
    Reward: `-energy_j`, and at the deadline also `-late_price * late_bits`.
    Episode end: termination at the deadline.

    Args:
        scenario: as in `MecOffload-v0`. Its task sizes and arrivals play no part.
        job_bits: the size of the job.
        deadline_blocks: blocks until the deadline.
        control: `amount` (the block is run optimally) or `allocation`.
        power: with `control="allocation"`, as in `MecOffload-v0`.
        reward: `energy`, or `log`, whose sum over an episode is `-log(1 + cost / cost of computing locally)`.
        late_price: joules per late bit, as in `MecOffload-v0`. `auto` is fitted to blocks that share the job evenly.
    """

    env_id = "MecDeadline-v0"
    horizon = "finite"
    state_type = JobState

    def __init__(
        self,
        scenario: ScenarioLike = "rayleigh",
        job_bits: Annotated[float, "The size of the job, in bits."] = 1e6,
        deadline_blocks: Annotated[int, "How many time blocks there are until the job's deadline."] = 10,
        control: Control = "amount",
        power: Power = "agent",
        reward: Reward = "energy",
        late_price: LatePrice = None,
    ) -> None:
        self.job_bits = check_number("job_bits", job_bits, 1, 1e15)
        steps = check_integer("deadline_blocks", deadline_blocks, 1, MAX_DEADLINE_BLOCKS)
        own_options = {"job_bits": self.job_bits, "deadline_blocks": steps, "control": control, "power": power}
        super().__init__(scenario, reward, late_price, steps, **own_options)
        del self.options["episode_blocks"]  # `deadline_blocks` takes its place.
        if self.source.trace is not None and len(self.source.trace) < steps:
            raise ValueError(f"The trace has {len(self.source.trace)} rows, fewer than deadline_blocks={steps}.")

        low = np.full(_OBSERVATION_SIZE, -LOG_LIMIT, np.float32)
        high = np.full(_OBSERVATION_SIZE, LOG_LIMIT, np.float32)
        low[_OBSERVED_BLOCKS_LEFT] = 0
        high[_OBSERVED_BLOCKS_LEFT] = MAX_DEADLINE_BLOCKS
        self.observation_space = spaces.Box(low, high)
        self.set_control("deadline", control, power)

    def pricing(self) -> Pricing:
        """The late price is fitted to blocks that each have an even share of the job."""

        def sample() -> Array:
            blocks = self.source.sample(SAMPLE_BLOCKS, seed=0)
            return with_task_bits(blocks, self.job_bits / self.steps)

        return Pricing(self.source, sample)

    def notes(self) -> list[str]:
        unused_key_notes = []
        for key in ("probability", "poisson_mean"):
            if getattr(self.scenario.task, key) is not None:
                unused_key_notes.append(
                    f"task.{key} plays no part in {self.env_id}, where one job of job_bits is all the work. "
                    "For arrivals, use MecQueue-v0."
                )
        return super().notes() + unused_key_notes

    def outlook_from(self, sample: Array, grid: int = OUTLOOK_GRID) -> Outlook:
        """Return the value function by dynamic programming, if blocks are drawn independently from `sample [n, 5]`."""
        return compute_outlook(sample, self.system, self.late_price, self.job_bits, self.steps, grid)

    @cached_property
    def outlook(self) -> Outlook:
        """The causal oracle's value function, which predicts the cost of finishing some bits in some blocks."""

        def build() -> Outlook:
            return self.outlook_from(self.source.sample(OUTLOOK_SAMPLE, seed=0))

        return self.cached("outlook", build)

    @cached_property
    def planner(self) -> Planner:
        """The causal policy for correlated blocks, which is fitted on first use."""
        job = Job(self.system, self.late_price, self.job_bits, self.steps)
        return self.cached("planner", lambda: fit_planner(self.source, job))

    def causal_bits(self, state: JobState, outlook: Outlook) -> Array:
        """Return the bits to attempt that minimise this block's cost plus the later cost that `outlook` predicts."""
        later_blocks = np.clip(state.blocks_left - 1, 0, self.steps)
        known_blocks = state.table[:, None, BLOCK]
        bits = split_job(known_blocks, self.system, self.late_price, outlook, later_blocks)[:, 0]
        return np.where(later_blocks > 0, bits, state.task_bits)

    def clairvoyant_bits(self, inputs: Array) -> Array:
        """Return the cheapest split of the job over blocks that are all known, `[steps, episodes]`.

        With `E[t]` the least energy of block `t`, it chooses bits `L[t] >= 0` that add up to at most the job, to
        minimise the sum of `E[t](L[t])` plus the price of the bits left late. The problem is convex. By the KKT
        conditions all blocks work up to one marginal cost, as in water-filling, and `split_job` finds it by bisection.
        """
        blocks_by_episode = inputs[:-1, :, BLOCK].swapaxes(0, 1)
        return split_job(blocks_by_episode, self.system, self.late_price).T

    def draw(self, rngs: Generators, first: Block | None = None) -> tuple[JobState, Array]:
        inputs, lengths = super().draw(rngs, first)
        inputs.task_bits = self.job_bits
        inputs.blocks_left = np.arange(self.steps, -1, -1)[:, None]
        return inputs, lengths

    def observe(self, state: JobState) -> Array:
        values = np.empty((len(state), _OBSERVATION_SIZE))
        values[:, _OBSERVED_GAINS] = state.gains / GAIN_UNIT
        values[:, _OBSERVED_BITS] = state.task_bits / _BITS_UNIT
        values[:, _OBSERVED_DURATION] = state.duration_s
        # One call takes the log of every column. The blocks left are not observed as a log, so they go in afterwards.
        values[:, _OBSERVED_BLOCKS_LEFT] = 1
        observations = log_scale(values, 1)
        observations[:, _OBSERVED_BLOCKS_LEFT] = state.blocks_left
        return self.unseen.drop(observations)

    def observed_state(self, observations: Array) -> JobState:
        observations = self.unseen.restore(observations)
        state = JobState(np.zeros((len(observations), JobState.width)))
        state.gains[:] = linear_scale(observations[:, _OBSERVED_GAINS], GAIN_UNIT)
        state.task_bits = linear_scale(observations[:, _OBSERVED_BITS], _BITS_UNIT)
        state.duration_s = linear_scale(observations[:, _OBSERVED_DURATION], 1)
        state.blocks_left = observations[:, _OBSERVED_BLOCKS_LEFT]
        return state

    def optimal_allocation(self, state: JobState) -> Allocation:
        return self.run_optimally(state, self.causal_bits(state, self.outlook))

    def costs(self, state: JobState, allocation: Allocation) -> Costs:
        """The bits that a block leaves unfinished carry over. They are late only after the last block."""
        costs = super().costs(state, allocation)
        costs.own["bits_left"] = costs.late_bits.copy()
        is_last_block = state.blocks_left == 1
        costs.late_bits *= is_last_block
        costs.is_late = costs.late_bits > LATE_TOLERANCE * self.job_bits
        costs.cost_j = costs.energy_j + self.late_price * costs.late_bits
        return costs

    def transition(self, state: JobState, costs: Costs, following: JobState) -> None:
        following.task_bits = costs.own["bits_left"]
        following.spent_j = state.spent_j + costs.cost_j

    def rewards(self, state: JobState, costs: Costs) -> Array:
        if self.log_reward:
            # This is the step's change in `-log(1 + spent / local cost)`, so an episode's rewards add up to that.
            return -np.log1p(costs.cost_j / (state.spent_j + self._alone_j))
        return super().rewards(state, costs)

    def context(self, state: JobState) -> dict[str, Array]:
        return {"blocks_left": state.blocks_left.astype(int)}

    def outage(self, inputs: JobState) -> Array:
        """An episode's last step is in outage if the job exceeds the capacity of all its blocks together."""
        steps = inputs[:-1]
        total_capacity_bits = np.sum(capacity(steps.block, self.system), axis=0)
        return (total_capacity_bits < self.job_bits) & (steps.blocks_left == 1)

    def optimum(self, inputs: JobState) -> Optimum:
        """The reference is the causal oracle on independent blocks, and otherwise the clairvoyant schedule."""
        bits = self.clairvoyant_bits(inputs.table)
        bits[-1] = self.job_bits  # The last block attempts all that is left, so that rounding makes no bits late.
        costs, allocation = roll_out(self, inputs, lambda step, state: self.run_optimally(state, bits[step]))
        bound_j = costs.cost_j.sum(axis=0)
        if self.reference == "oracle":
            return super().optimum(inputs)._replace(bound_j=bound_j)
        return Optimum(costs, allocation, self.outage(inputs), bound_j)

    def causal_bound_j(self, inputs: JobState, seeds: Sequence[int]) -> Array | None:
        """On independent blocks the causal optimum is known, so the bound is the oracle's own cost."""
        if self.reference != "oracle":
            return self.relaxed_bound_j(inputs, seeds)
        costs, _ = roll_out(self, inputs, lambda _, state: self.optimal_allocation(state))
        return costs.cost_j.sum(axis=0)

    def relaxed_bound_j(self, inputs: JobState, seeds: Sequence[int]) -> Array | None:
        """Return the bound of `causal_bound.py`. It allows correlated blocks, but only from the built-in generator."""
        alternatives = alternative_blocks(self.scenario, inputs.table, seeds, _ALTERNATIVE_PAIRS)
        if alternatives is None:
            return None
        return relaxed_bound_j(self.planner, inputs.table, alternatives)

    def conditions(self, inputs: JobState) -> tuple[Array, Array]:
        """A block's load is that of its even share of the job."""
        loads_bps, gains = super().conditions(inputs)
        return loads_bps / self.steps, gains

    @cached_property
    def _alone_j(self) -> float:
        """The cost if the user computes the whole job itself, at an even pace until the deadline."""
        time_s = self.steps * np.mean(self.scenario.task.duration_s)
        return local_cost_j(self.job_bits, time_s, self.system, self.late_price)
