"""The task of `MecImperfectCSI-v0`, and its state, which holds estimated and true gains."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Annotated

import numpy as np
from gymnasium import spaces

from mec_gym.model import Allocation, Block
from mec_gym.model.block import BLOCK, BLOCK_WIDTH, GAINS
from mec_gym.scenarios import BlockSource, ScenarioLike, load_scenario
from mec_gym.scenarios.channels import Generators, draw_per_episode
from mec_gym.solvers.api import solve_rows
from mec_gym.solvers.solution import COST, SCHEME_NODES
from mec_gym.support.checks import Array, check_number_array
from mec_gym.tasks.imperfect_csi.api import solve_blocks
from mec_gym.tasks.imperfect_csi.problem import expected_costs
from mec_gym.tasks.offload.task import OffloadTask
from mec_gym.three_node import Costs, Field, State
from mec_gym.three_node.coding import GAIN_UNIT, LOG_LIMIT, linear_scale, log_scale, optimal_plans
from mec_gym.three_node.costs import run_blocks
from mec_gym.three_node.options import Coding, EpisodeBlocks, LatePrice
from mec_gym.three_node.uncertain import Uncertain

_JOINT = SCHEME_NODES["joint"]
# The fade margin is tuned on a sample of this many blocks.
_TUNING_BLOCKS = 500


class EstimatedState(State):
    """A block whose gains are the estimates, followed by each link's mean error gain and by its true gain."""

    __slots__ = ()
    error_user_helper = Field()
    error_user_ap = Field()
    error_helper_ap = Field()
    true_user_helper = Field()
    true_user_ap = Field()
    true_helper_ap = Field()

    @property
    def error_gains(self) -> Array:
        return self.table[..., BLOCK_WIDTH : BLOCK_WIDTH + 3]

    @property
    def true_gains(self) -> Array:
        return self.table[..., BLOCK_WIDTH + 3 :]

    @property
    def truth(self) -> State:
        """The blocks with their true gains, on which an allocation is executed."""
        return State(np.concatenate([self.table[..., : GAINS.start], self.true_gains], axis=-1))

    def assumed_blocks(self, margin_db: float = 0.0) -> State:
        """Return the blocks with each link at its mean gain given the estimate, less the margin if it is uncertain."""
        blocks = State(self.table[..., BLOCK].copy())
        blocks.gains[:] += self.error_gains
        if margin_db:
            blocks.gains[self.error_gains > 0] *= 10 ** (-margin_db / 10)
        return blocks


class ImperfectCsiTask(Uncertain, OffloadTask):
    """Split each block's task on an estimate of the channel. It then runs on the true one.

    Actions: as in `MecOffload-v0`.
    Observations: as in `MecOffload-v0`, of the estimates; then `log10(gain / 1e-10)` of each link's error.
    Reward: `-(energy_j + late_price * late_bits)`, on the true gains. Scores use its expectation.
    Episode end: truncation after `episode_blocks`, or termination if that is 1.

    Args:
        scenario: a preset's name, a TOML file, a dict or a `Scenario`.
        csi_correlation: between estimate and truth, from 0 to 1: one number, or one for each of the three links.
        power: `agent`; or `minimal` or `optimal`, derived for the gains that the `margin` policy assumes.
        reward: `energy`, or `log`, whose mean gives too little weight to rare failures.
        episode_blocks, late_price, coding: as in `MecOffload-v0`.

    Attributes:
        error_gains: `[3]`, the mean gain of each link's error.
    """

    env_id = "MecImperfectCSI-v0"
    state_type = EstimatedState

    def __init__(
        self,
        scenario: ScenarioLike = "rayleigh",
        csi_correlation: Annotated[
            float | Sequence[float] | str,
            "The correlation between the estimated and the true channel, from 0 to 1. Give one number, or three with "
            "commas for the three links.",
        ] = 0.95,
        power: Annotated[str, "agent; or minimal or optimal, derived from the estimate with a tuned margin."] = "agent",
        reward: Annotated[str, "energy, or log, which gives too little weight to rare failures."] = "energy",
        episode_blocks: EpisodeBlocks = 100,
        late_price: LatePrice = None,
        coding: Coding = "absolute",
    ) -> None:
        correlations = _checked_correlations(csi_correlation)
        scenario = load_scenario(scenario)
        if scenario.draw is not None:
            BlockSource(scenario)  # This raises the error for a scenario with `[draw]`, which says what to do instead.
        super().__init__(scenario, power, reward, episode_blocks, late_price, coding)
        self.options["csi_correlation"] = correlations.tolist()
        self.interface = self.interface.replace("offload", "imperfect")

        # These index the gains of the links that exist. Without a helper, only the one from user to AP does.
        self._links = [0, 1, 2] if self.has_helper else [1]
        # The estimate holds this share of each link's mean gain, and the error holds the remainder.
        self._known_shares = np.ones(3)
        self._known_shares[self._links] = np.broadcast_to(correlations, 3)[self._links] ** 2
        self.error_gains = (1 - self._known_shares) * self.source.mean_gains

        error_limits = np.full(len(self._links), LOG_LIMIT)
        limits = np.concatenate([self.observation_space.high, error_limits]).astype(np.float32)
        self.observation_space = spaces.Box(-limits, limits)

    def _state_from_estimates(self, blocks: Array) -> EstimatedState:
        """Return the states of blocks `[..., 5]` whose gains are estimates. Those also stand in for the true gains."""
        state = EstimatedState(np.empty((*blocks.shape[:-1], EstimatedState.width)))
        state.table[..., BLOCK] = blocks
        state.error_gains[:] = self.error_gains
        state.true_gains[:] = blocks[..., GAINS]
        return state

    def draw(self, rngs: Generators, first: Block | None = None) -> tuple[EstimatedState, Array]:
        """Draw the estimates, and then the true gains around them. The gains of `first` are estimates already."""
        inputs, lengths = super().draw(rngs, first)
        first_drawn_step = 0 if first is None else 1
        inputs.gains[first_drawn_step:] *= self._known_shares
        state = self._state_from_estimates(inputs.table)

        # Without errors nothing more is drawn, so the generators go on to the same episodes as in `MecOffload-v0`.
        if self.error_gains.any():
            errors = draw_per_episode(rngs, np.random.Generator.standard_normal, self.steps + 1, 2, 3).swapaxes(0, 1)
            errors *= np.sqrt(self.error_gains / 2)
            real_parts = np.sqrt(state.gains) + errors[:, :, 0]
            imaginary_parts = errors[:, :, 1]
            np.copyto(state.true_gains, real_parts**2 + imaginary_parts**2, where=self.error_gains > 0)
        return state, lengths

    def observe(self, state: EstimatedState) -> Array:  # type: ignore[override]
        error_gains = state.error_gains if self.has_helper else state.error_gains[:, self._links]
        return np.concatenate([super().observe(state), log_scale(error_gains, GAIN_UNIT)], axis=1)

    def observed_state(self, observations: Array) -> EstimatedState:
        link_count = len(self._links)
        estimates = super().observed_state(observations[:, :-link_count])
        state = self._state_from_estimates(estimates.table)
        state.error_gains[:, self._links] = linear_scale(observations[:, -link_count:], GAIN_UNIT)
        return state

    def context(self, state: EstimatedState) -> dict[str, Array]:
        return {"error_gains": state.error_gains.copy()}

    def _blocks_for_actions(self, state: EstimatedState) -> State:
        """Return the blocks on which actions are decoded. Powers that the task derives include the margin."""
        margin_db = 0.0 if self.options["power"] == "agent" else self.margin_db
        return state.assumed_blocks(margin_db)

    def allocate(self, state: EstimatedState, actions: Array) -> Allocation:  # type: ignore[override]
        return super().allocate(self._blocks_for_actions(state), actions)

    def actions_for(self, state: EstimatedState, allocation: Allocation) -> Array:  # type: ignore[override]
        return super().actions_for(self._blocks_for_actions(state), allocation)

    def costs(self, state: EstimatedState, allocation: Allocation) -> Costs:  # type: ignore[override]
        return run_blocks(state.truth.table, allocation.table, self.system, self.late_price)

    def expected_costs(self, state: EstimatedState, allocation: Allocation) -> Costs:
        return expected_costs(state.table[:, BLOCK], state.error_gains, allocation.table, self.system, self.late_price)

    def informed_cost_j(self, state: EstimatedState) -> Array:
        """Return the least cost of each block for an agent that knows the true gains."""
        return solve_rows(state.truth.table, self.system, _JOINT, self.late_price)[:, COST]

    def optimal_allocation(self, state: EstimatedState) -> Allocation:  # type: ignore[override]
        plans, _, _ = solve_blocks(state.table[:, BLOCK], state.error_gains, self.system, self.late_price)
        return Allocation.unchecked(plans)

    def outage(self, inputs: EstimatedState) -> Array:  # type: ignore[override]
        return super().outage(inputs.truth)

    def plan_with_margin(self, state: EstimatedState, margin_db: float) -> Allocation:
        """Return the allocation that would be optimal if the assumed gains, less this margin, were the true ones."""
        blocks = state.assumed_blocks(margin_db).table
        return Allocation.unchecked(optimal_plans(blocks, self.system, _JOINT, self.late_price))

    @cached_property
    def margin_db(self) -> float:
        """The fade margin of least expected cost on a fixed sample of the scenario, to within a tenth of itself.

        A coarse grid search halves the margin from 40 dB down, and also tries 0. A finer one follows around the best.
        """
        column_factors = np.ones(BLOCK_WIDTH)
        column_factors[GAINS] = self._known_shares
        state = self._state_from_estimates(self.source.sample(_TUNING_BLOCKS, seed=0) * column_factors)

        def total_cost_j(margin_db: float) -> float:
            allocation = self.plan_with_margin(state, margin_db)
            return self.expected_costs(state, allocation).cost_j.sum()

        coarse_grid_db = np.append(0.0, 40 / 2.0 ** np.arange(12))
        coarse_best_db = min(coarse_grid_db, key=total_cost_j)
        fine_grid_db = coarse_best_db * 2 ** (np.arange(-4, 5) / 6)
        best_db = min(fine_grid_db, key=total_cost_j)
        return float(f"{best_db:.2g}")

    def notes(self) -> list[str]:
        if not self.error_gains.any():
            return super().notes()

        # The notes of `OffloadTask` on the precision of actions assume known gains, so they are skipped.
        notes = list(super(OffloadTask, self).notes())
        if self.options["power"] != "agent":
            notes.append(
                'Derived powers keep one margin on every block, so no action reaches the optimum. power="agent" can.'
            )
        return notes


def _checked_correlations(csi_correlation: float | Sequence[float] | str) -> Array:
    """Return the option as one correlation or as three. A command-line flag gives them as a text with commas."""
    if isinstance(csi_correlation, str):
        with suppress(ValueError):  # The check below reports a text that does not parse.
            csi_correlation = [float(part) for part in csi_correlation.split(",")]
    correlations = check_number_array("csi_correlation", csi_correlation, 0.0, 1.0)
    if correlations.shape not in ((), (3,)):
        raise ValueError(
            "csi_correlation must be one number, or three: user-helper, user-AP and helper-AP. "
            f"Got {csi_correlation!r:.80}."
        )
    return correlations
