"""The rules of `MecImperfectCSI-v0`."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Annotated

import numpy as np
from gymnasium import spaces

from mec_gym.model import Allocation, Block
from mec_gym.model.block import BLOCK, BLOCK_WIDTH, GAINS
from mec_gym.scenarios import BlockSource, ScenarioLike, load_scenario
from mec_gym.scenarios.channels import Generators, draws
from mec_gym.solvers.api import solve_rows
from mec_gym.solvers.solution import COST, SCHEME_NODES
from mec_gym.support.checks import Array, reals
from mec_gym.tasks.imperfect_csi.api import solve_blocks
from mec_gym.tasks.imperfect_csi.problem import expected_costs
from mec_gym.tasks.offload.task import OffloadTask
from mec_gym.three_node import Costs, Field, State
from mec_gym.three_node.coding import GAIN_UNIT, LOG_LIMIT, linear_scale, log_scale, optimal_plans
from mec_gym.three_node.costs import run_blocks
from mec_gym.three_node.options import EpisodeBlocks, LatePrice
from mec_gym.three_node.uncertain import Uncertain

_JOINT = SCHEME_NODES["joint"]
_TUNING_BLOCKS = 500


class EstimatedState(State):
    """The block's gains are the estimates."""

    __slots__ = ()
    error_user_helper, error_user_ap, error_helper_ap = Field(), Field(), Field()
    true_user_helper, true_user_ap, true_helper_ap = Field(), Field(), Field()

    @property
    def error_gains(self) -> Array:
        return self.table[..., BLOCK_WIDTH : BLOCK_WIDTH + 3]

    @property
    def true_gains(self) -> Array:
        return self.table[..., BLOCK_WIDTH + 3 :]

    @property
    def truth(self) -> State:
        """The blocks that really run."""
        return State(np.concatenate([self.table[..., : GAINS.start], self.true_gains], axis=-1))

    def assumed(self, margin_db: float = 0.0) -> State:
        """The blocks with each link at its mean gain given the estimate, less a margin if it is uncertain."""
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
        reward: `energy`, or `log`, whose mean makes light of rare failures.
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
            float | Sequence[float] | str, "Between estimate and truth, from 0 to 1; or three, joined by commas."
        ] = 0.95,
        power: Annotated[str, "agent; or minimal or optimal, derived from the estimate with a tuned margin."] = "agent",
        reward: Annotated[str, "energy, or log, which makes light of rare failures."] = "energy",
        episode_blocks: EpisodeBlocks = 100,
        late_price: LatePrice = None,
        coding: Annotated[str, "absolute, or relative for observations and actions without units."] = "absolute",
    ) -> None:
        if isinstance(csi_correlation, str):  # As a flag gives three.
            with suppress(ValueError):
                csi_correlation = [float(part) for part in csi_correlation.split(",")]
        correlations = reals("csi_correlation", csi_correlation, 0.0, 1.0)
        if correlations.shape not in ((), (3,)):
            raise ValueError(
                "csi_correlation must be one number, or three: user-helper, user-AP and helper-AP. "
                f"Got {csi_correlation!r:.80}."
            )
        if (scenario := load_scenario(scenario)).draw is not None:
            BlockSource(scenario)  # It refuses, and says what to do.
        super().__init__(scenario, power, reward, episode_blocks, late_price, coding)
        self.options["csi_correlation"] = correlations.tolist()
        self.interface = self.interface.replace("offload", "imperfect")
        self._links = [0, 1, 2] if self.has_helper else [1]
        self._known_shares = np.ones(3)
        self._known_shares[self._links] = np.broadcast_to(correlations, 3)[self._links] ** 2
        self.error_gains = (1 - self._known_shares) * self.source.mean_gains
        limits = np.r_[self.observation_space.high, [LOG_LIMIT] * len(self._links)].astype(np.float32)
        self.observation_space = spaces.Box(-limits, limits)

    def _estimated(self, blocks: Array) -> EstimatedState:
        """From blocks `[..., 5]` of estimates, which also stand in for the truth."""
        state = EstimatedState(np.empty((*blocks.shape[:-1], EstimatedState.width)))
        state.table[..., BLOCK], state.error_gains[:], state.true_gains[:] = (
            blocks,
            self.error_gains,
            blocks[..., GAINS],
        )
        return state

    def draw(self, rngs: Generators, first: Block | None = None) -> tuple[EstimatedState, Array]:
        """`first` holds estimates."""
        drawn, lengths = super().draw(rngs, first)
        drawn.gains[first is not None :] *= self._known_shares
        state = self._estimated(drawn.table)
        if self.error_gains.any():  # Otherwise the generators go on to the same episodes as in `MecOffload-v0`.
            errors = draws(rngs, np.random.Generator.standard_normal, self.steps + 1, 2, 3).swapaxes(0, 1)
            errors *= np.sqrt(self.error_gains / 2)
            true_gains = (np.sqrt(state.gains) + errors[:, :, 0]) ** 2 + errors[:, :, 1] ** 2
            np.copyto(state.true_gains, true_gains, where=self.error_gains > 0)
        return state, lengths

    def observe(self, state: EstimatedState) -> Array:  # type: ignore[override]
        errors = log_scale(state.error_gains if self.has_helper else state.error_gains[:, self._links], GAIN_UNIT)
        return np.concatenate([super().observe(state), errors], axis=1)

    def observed_state(self, observations: Array) -> EstimatedState:
        state = self._estimated(super().observed_state(observations[:, : -len(self._links)]).table)
        state.error_gains[:, self._links] = linear_scale(observations[:, -len(self._links) :], GAIN_UNIT)
        return state

    def context(self, state: EstimatedState) -> dict[str, Array]:
        return {"error_gains": state.error_gains.copy()}

    def _coded(self, state: EstimatedState) -> State:
        """The blocks that actions refer to."""
        return state.assumed(0.0 if self.options["power"] == "agent" else self.margin_db)

    def allocate(self, state: EstimatedState, actions: Array) -> Allocation:  # type: ignore[override]
        return super().allocate(self._coded(state), actions)

    def actions_for(self, state: EstimatedState, allocation: Allocation) -> Array:  # type: ignore[override]
        return super().actions_for(self._coded(state), allocation)

    def costs(self, state: EstimatedState, allocation: Allocation) -> Costs:  # type: ignore[override]
        return run_blocks(state.truth.table, allocation.table, self.system, self.late_price)

    def expected_costs(self, state: EstimatedState, allocation: Allocation) -> Costs:
        return expected_costs(state.table[:, BLOCK], state.error_gains, allocation.table, self.system, self.late_price)

    def informed_cost_j(self, state: EstimatedState) -> Array:
        return solve_rows(state.truth.table, self.system, _JOINT, self.late_price)[:, COST]

    def optimal_allocation(self, state: EstimatedState) -> Allocation:  # type: ignore[override]
        return Allocation.unchecked(
            solve_blocks(state.table[:, BLOCK], state.error_gains, self.system, self.late_price)[0]
        )

    def outage(self, inputs: EstimatedState) -> Array:  # type: ignore[override]
        return super().outage(inputs.truth)

    def plan_with_margin(self, state: EstimatedState, margin_db: float) -> Allocation:
        """The optimum if the assumed gains were true."""
        return Allocation.unchecked(optimal_plans(state.assumed(margin_db).table, self.system, _JOINT, self.late_price))

    @cached_property
    def margin_db(self) -> float:
        """The margin of least expected cost on a fixed sample of the scenario, to within a tenth of itself."""
        state = self._estimated(self.source.sample(_TUNING_BLOCKS, seed=0) * np.r_[1, 1, self._known_shares])

        def cost_j(margin_db: float) -> float:
            return self.expected_costs(state, self.plan_with_margin(state, margin_db)).cost_j.sum()

        rough_db = min([0.0, *40 / 2.0 ** np.arange(12)], key=cost_j)
        return float(f"{min(rough_db * 2 ** (np.arange(-4, 5) / 6), key=cost_j):.2g}")

    def notes(self) -> list[str]:
        if not self.error_gains.any():
            return super().notes()
        derived = 'Derived powers keep one margin on every block, so no action reaches the optimum. power="agent" can.'
        return super(OffloadTask, self).notes() + [derived] * (self.options["power"] != "agent")
