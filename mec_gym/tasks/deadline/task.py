"""The rules of `MecDeadline-v0`."""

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
from mec_gym.solvers.horizon import Outlook, plan_ahead, share_job
from mec_gym.support.checks import Array, real, whole
from mec_gym.tasks.deadline.causal_bound import relaxed_bound_j
from mec_gym.tasks.deadline.channel_state import other_blocks
from mec_gym.tasks.deadline.planner import Job, Planner, fit_planner
from mec_gym.three_node import Costs, Field, Optimum, State
from mec_gym.three_node.amounts import AmountTask, with_task
from mec_gym.three_node.coding import GAIN_UNIT, LOG_LIMIT, linear_scale, log_scale
from mec_gym.three_node.costs import LATE_TOLERANCE
from mec_gym.three_node.options import Control, LatePrice, Power, Reward
from mec_gym.three_node.pricing import Pricing
from mec_gym.three_node.single_user import local_cost_j
from mec_gym.three_node.task import roll_out

MAX_DEADLINE_BLOCKS = 200
OUTLOOK_SAMPLE, OUTLOOK_GRID = 16_384, 192
# The observation's entries after the gains.
_SEEN_BITS, _SEEN_BLOCKS, _SEEN_DURATION, _OBSERVATION_SIZE = range(3, 7)
_BITS_UNIT = 1e6
# The causal bound holds each block against this many mirrored pairs of others.
_OTHER_PAIRS = 12


class JobState(State):
    """Its `task_bits` are the bits left."""

    blocks_left, spent_j = Field(), Field()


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
        reward: `energy`, or `log`, whose sum over an episode is `-log(1 + cost / cost of computing alone)`.
        late_price: joules per late bit, as in `MecOffload-v0`. `auto` goes by the job's even share of a block.
    """

    env_id = "MecDeadline-v0"
    horizon = "finite"
    state_type = JobState

    def __init__(
        self,
        scenario: ScenarioLike = "rayleigh",
        job_bits: Annotated[float, "The job's size."] = 1e6,
        deadline_blocks: Annotated[int, "Blocks until the deadline."] = 10,
        control: Control = "amount",
        power: Power = "agent",
        reward: Reward = "energy",
        late_price: LatePrice = None,
    ) -> None:
        self.job_bits = real("job_bits", job_bits, 1, 1e15)
        steps = whole("deadline_blocks", deadline_blocks, 1, MAX_DEADLINE_BLOCKS)
        own = {"job_bits": self.job_bits, "deadline_blocks": steps, "control": control, "power": power}
        super().__init__(scenario, reward, late_price, steps, **own)
        del self.options["episode_blocks"]
        if self.source.trace is not None and len(self.source.trace) < steps:
            raise ValueError(f"The trace has {len(self.source.trace)} rows, fewer than deadline_blocks={steps}.")
        low, high = (np.full(_OBSERVATION_SIZE, limit, np.float32) for limit in (-LOG_LIMIT, LOG_LIMIT))
        low[_SEEN_BLOCKS], high[_SEEN_BLOCKS] = 0, MAX_DEADLINE_BLOCKS
        self.observation_space = spaces.Box(low, high)
        self.set_control("deadline", control, power)

    def pricing(self) -> Pricing:
        return Pricing(self.source, lambda: with_task(self.source.sample(SAMPLE_BLOCKS, 0), self.job_bits / self.steps))

    def notes(self) -> list[str]:
        keys = [key for key in ("probability", "poisson_mean") if getattr(self.scenario.task, key) is not None]
        note = "task.{} plays no part in {}, where one job of job_bits is all the work. For arrivals, use MecQueue-v0."
        return super().notes() + [note.format(key, self.env_id) for key in keys]

    def outlook_from(self, sample: Array, grid: int = OUTLOOK_GRID) -> Outlook:
        return plan_ahead(sample, self.system, self.late_price, self.job_bits, self.steps, grid)

    @cached_property
    def outlook(self) -> Outlook:
        """The causal oracle's value function."""
        return self.cached("outlook", lambda: self.outlook_from(self.source.sample(OUTLOOK_SAMPLE, seed=0)))

    @cached_property
    def planner(self) -> Planner:
        job = Job(self.system, self.late_price, self.job_bits, self.steps)
        return self.cached("planner", lambda: fit_planner(self.source, job))

    def causal_bits(self, state: JobState, outlook: Outlook) -> Array:
        """The best amount to attempt now, if `outlook` prices the blocks to come."""
        later = np.clip(state.blocks_left - 1, 0, self.steps)
        bits = share_job(state.table[:, None, BLOCK], self.system, self.late_price, outlook, later)[:, 0]
        return np.where(later > 0, bits, state.task_bits)

    def clairvoyant_bits(self, inputs: Array) -> Array:
        """The best amount for every block, `[steps, episodes]`, knowing them all."""
        return share_job(inputs[:-1, :, BLOCK].swapaxes(0, 1), self.system, self.late_price).T

    def draw(self, rngs: Generators, first: Block | None = None) -> tuple[JobState, Array]:
        inputs, lengths = super().draw(rngs, first)
        inputs.task_bits, inputs.blocks_left = self.job_bits, np.arange(self.steps, -1, -1)[:, None]
        return inputs, lengths

    def observe(self, state: JobState) -> Array:
        values = np.empty((len(state), _OBSERVATION_SIZE))
        values[:, :_SEEN_BITS], values[:, _SEEN_BITS] = state.gains / GAIN_UNIT, state.task_bits / _BITS_UNIT
        values[:, _SEEN_BLOCKS], values[:, _SEEN_DURATION] = 1, state.duration_s
        logs = log_scale(values, 1)
        logs[:, _SEEN_BLOCKS] = state.blocks_left
        return self.unseen.drop(logs)

    def observed_state(self, observations: Array) -> JobState:
        observations = self.unseen.restore(observations)
        state = JobState(np.zeros((len(observations), JobState.width)))
        state.gains[:] = linear_scale(observations[:, :_SEEN_BITS], GAIN_UNIT)
        state.task_bits = linear_scale(observations[:, _SEEN_BITS], _BITS_UNIT)
        state.duration_s = linear_scale(observations[:, _SEEN_DURATION], 1)
        state.blocks_left = observations[:, _SEEN_BLOCKS]
        return state

    def optimal_allocation(self, state: JobState) -> Allocation:
        return self.run_optimally(state, self.causal_bits(state, self.outlook))

    def costs(self, state: JobState, allocation: Allocation) -> Costs:
        costs = super().costs(state, allocation)
        costs.own["bits_left"] = costs.late_bits.copy()
        costs.late_bits *= state.blocks_left == 1
        costs.is_late = costs.late_bits > LATE_TOLERANCE * self.job_bits
        costs.cost_j = costs.energy_j + self.late_price * costs.late_bits
        return costs

    def transition(self, state: JobState, costs: Costs, following: JobState) -> None:
        following.task_bits, following.spent_j = costs.own["bits_left"], state.spent_j + costs.cost_j

    def rewards(self, state: JobState, costs: Costs) -> Array:
        if self.log_reward:
            return -np.log1p(costs.cost_j / (state.spent_j + self._alone_j))
        return super().rewards(state, costs)

    def context(self, state: JobState) -> dict[str, Array]:
        return {"blocks_left": state.blocks_left.astype(int)}

    def outage(self, inputs: JobState) -> Array:
        too_big = np.sum(capacity(inputs[:-1].block, self.system), axis=0) < self.job_bits
        return too_big & (inputs[:-1].blocks_left == 1)

    def optimum(self, inputs: JobState) -> Optimum:
        bits = self.clairvoyant_bits(inputs.table)
        bits[-1] = self.job_bits  # Whatever rounding has left.
        offline = roll_out(self, inputs, lambda step, state: self.run_optimally(state, bits[step]))
        bound_j = offline[0].cost_j.sum(axis=0)
        if self.reference == "oracle":
            return super().optimum(inputs)._replace(bound_j=bound_j)
        return Optimum(*offline, self.outage(inputs), bound_j)

    def causal_bound_j(self, inputs: JobState, seeds: Sequence[int]) -> Array | None:
        if self.reference == "oracle":
            return roll_out(self, inputs, lambda _, state: self.optimal_allocation(state))[0].cost_j.sum(axis=0)
        return self.relaxed_bound_j(inputs, seeds)

    def relaxed_bound_j(self, inputs: JobState, seeds: Sequence[int]) -> Array | None:
        """The causal bound that needs no independent blocks, only the built-in generator."""
        others = other_blocks(self.scenario, inputs.table, seeds, _OTHER_PAIRS)
        return None if others is None else relaxed_bound_j(self.planner, inputs.table, others)

    def conditions(self, inputs: JobState) -> tuple[Array, Array]:
        loads_bps, gains = super().conditions(inputs)
        return loads_bps / self.steps, gains

    @cached_property
    def _alone_j(self) -> float:
        return local_cost_j(
            self.job_bits, self.steps * np.mean(self.scenario.task.duration_s), self.system, self.late_price
        )
