"""The task of `MecPairing-v0`: its options, observations, actions, costs and optimum."""

from dataclasses import replace
from typing import Annotated

import numpy as np
from gymnasium import spaces
from numpy.random import Generator

from mec_gym.model import Allocation, Block, System
from mec_gym.scenarios import ScenarioLike, load_scenario
from mec_gym.scenarios.channels import Generators, draw_per_episode, fading_factors, path_gain, task_sizes, uniform
from mec_gym.scenarios.late_price import SAMPLE_BLOCKS
from mec_gym.solvers import capacity
from mec_gym.solvers.solution import COST, PLAN
from mec_gym.support.checks import Array, check_integer
from mec_gym.tasks.pairing.pairs import ObservationParts, UserRows, best_assignment, pair_blocks, solve_pairs
from mec_gym.three_node import State, Team
from mec_gym.three_node.coding import GAIN_UNIT, LOAD_UNIT_BPS, LOG_LIMIT, linear_scale, log_scale
from mec_gym.three_node.options import EpisodeBlocks, LatePrice, Reward, Users
from mec_gym.three_node.pricing import Pricing
from mec_gym.three_node.task import broadcast_block

MAX_NODES = 256
# Users are placed beyond this share of the cell's radius, because helpers matter most near the edge.
_MIN_USER_RADIUS = 0.6
_DISTANCE_UNIT_M = 100.0
# Outage needs a block for every user with every helper, so states are checked in chunks of about this many numbers.
_CHUNK_NUMBERS = 1_000_000


class PairedAllocation(Allocation):
    """Each user's allocation, together with the `blocks [n, users, 5]` of each user and the helper that it got."""

    blocks: Array


class PairingTask(Team):
    """A policy picks helpers, one or none for each user. Each pair's block is then run optimally.

    Actions: for each user, 0 for no helper or `h + 1` for helper `h`. A helper that several users ask for serves
        the one with the strongest link to it (on a tie, the first); the others work without a helper.
    Observations: for each user in turn, `log10(load / 1 Mbit/s)`, then as `log10(gain / 1e-10)` its link to the AP,
        its links to the helpers and their links to the AP on its sub-band, then `log10(distance / 100 m)` to each
        helper.
    Reward: `-(energy_j + late_price * late_bits)`, summed over the users.
    Episode end: as in `MecOffload-v0`. Nodes are placed anew for each episode.

    Args:
        users: how many users, at most 256.
        helpers: how many helpers, at most 256.
        scenario, reward, episode_blocks, late_price: as in `MecOffload-v0`. `ap_distance_m` is the cell's radius.
    """

    env_id = "MecPairing-v0"
    family = "pairing"
    shares_helpers = True

    def __init__(
        self,
        scenario: ScenarioLike = "rayleigh",
        users: Users = 6,
        helpers: Annotated[int, "How many helpers there are."] = 4,
        reward: Reward = "energy",
        episode_blocks: EpisodeBlocks = 100,
        late_price: LatePrice = None,
    ) -> None:
        self.users = check_integer("users", users, 1, MAX_NODES)
        self.helpers = check_integer("helpers", helpers, 1, MAX_NODES)
        # A state's row holds each user's `UserRows`, and then the two coordinates of every user and helper.
        self._user_width = 3 + 2 * self.helpers
        self.row_width = self.users * self._user_width + 2 * (self.users + self.helpers)

        scenario = load_scenario(scenario)
        if not scenario.generated:
            raise ValueError(f"{self.env_id} draws its links from geometry and fading: it takes no trace or channel.")
        super().__init__(scenario, reward, late_price, episode_blocks, users=self.users, helpers=self.helpers)
        if not self.system.has_helper:
            raise ValueError(
                f"{self.env_id} pairs users with helpers, and scenario {scenario.name!r} has has_helper = false. "
                "For users that send straight to the AP, use MecCell-v0."
            )

        self.system = self._system_of_one_user()
        self.interface = f"pairing-{self.users}x{self.helpers}"
        observations_per_user = 2 + 3 * self.helpers
        self.observation_space = spaces.Box(-LOG_LIMIT, LOG_LIMIT, (self.users * observations_per_user,))
        self.action_space = spaces.MultiDiscrete(np.full(self.users, self.helpers + 1))

    def pricing(self) -> Pricing:
        """The late price is fitted to this task's users, each with an arbitrary helper and its share of the server."""
        return Pricing(self.source, self._sample_pair_blocks, self._system_of_one_user())

    def user_rows(self, state: State) -> UserRows:
        """Return views of each user's task and links in a state."""
        user_columns = state.table[..., : self.users * self._user_width]
        batch_shape = user_columns.shape[:-1]
        return UserRows.of(user_columns.reshape(*batch_shape, self.users, self._user_width))

    def positions_m(self, state: State) -> Array:
        """Return a view of the nodes' positions, `[..., users + helpers, 2]`. The AP is at the origin."""
        position_columns = state.table[..., self.users * self._user_width :]
        batch_shape = position_columns.shape[:-1]
        return position_columns.reshape(*batch_shape, -1, 2)

    def draw(self, rngs: Generators, first: Block | None = None) -> tuple[State, Array]:
        inputs = self._draw_states(rngs, self.steps + 1)
        if first is not None:
            pairs = Block.from_table(broadcast_block(first, (len(rngs), self.users, self.helpers)))
            first_rows = self.user_rows(inputs[0])
            for name, field in first_rows._asdict().items():
                # A field with one column takes the value given for the first helper, and the others must agree.
                given = getattr(pairs, name)
                field[:] = given[..., : field.shape[-1]]
                if (field != given).any():
                    raise ValueError(
                        "In options['block'], only the helpers' two gains may vary along the last (helper) axis."
                    )
        return inputs, np.full(len(rngs), self.steps)

    def observe(self, state: State) -> Array:
        users = self.user_rows(state)
        distances_m = self._user_helper_distances_m(self.positions_m(state))
        parts = ObservationParts(
            load=log_scale(users.task_bits / users.duration_s, LOAD_UNIT_BPS),
            gain_user_ap=log_scale(users.gain_user_ap, GAIN_UNIT),
            gain_user_helper=log_scale(users.gain_user_helper, GAIN_UNIT),
            gain_helper_ap=log_scale(users.gain_helper_ap, GAIN_UNIT),
            distance=log_scale(distances_m, _DISTANCE_UNIT_M),
        )
        return np.concatenate(parts, axis=-1).reshape(len(state), -1)

    def observation_parts(self, observations: Array) -> ObservationParts:
        """Split observations into their parts, which stay on the log scale."""
        return ObservationParts.of(observations.reshape(len(observations), self.users, -1))

    def observed_users(self, observations: Array) -> UserRows:
        """Return the users' one-second blocks that have the observed loads and gains."""
        parts = self.observation_parts(observations)
        loads_bps = linear_scale(parts.load, LOAD_UNIT_BPS)
        return UserRows(
            task_bits=loads_bps,
            duration_s=np.ones_like(loads_bps),
            gain_user_ap=linear_scale(parts.gain_user_ap, GAIN_UNIT),
            gain_user_helper=linear_scale(parts.gain_user_helper, GAIN_UNIT),
            gain_helper_ap=linear_scale(parts.gain_helper_ap, GAIN_UNIT),
        )

    def graph_nodes(self, observations: Array) -> Array:
        """Return the load and the three gains of each user with each helper, `[n, users, helpers, 4]`."""
        parts = self.observation_parts(observations)
        features = np.broadcast_arrays(parts.load, parts.gain_user_ap, parts.gain_user_helper, parts.gain_helper_ap)
        return np.stack(features, axis=-1)

    def granted_helpers(self, users: UserRows, requests: Array) -> Array:
        """Return the helper that each user gets, coded as an action, given the actions `requests [n, users]`.

        A helper serves the user with the strongest link among those that ask for it.
        """
        asks_for_helper = requests[..., None] == np.arange(1, self.helpers + 1)
        competing_gains = np.where(asks_for_helper, users.gain_user_helper, -1)
        winner_of_helper = competing_gains.argmax(axis=1)
        winner_of_request = np.take_along_axis(winner_of_helper, np.maximum(requests - 1, 0), axis=1)
        return np.where(winner_of_request == np.arange(self.users), requests, 0)

    def savings_j(self, users: UserRows) -> Array:
        """Return how much less each user's block costs with each helper than with none, `[n, users, helpers]`."""
        blocks, is_alone = self._blocks_of_every_choice(users)
        costs_j = solve_pairs(blocks, is_alone, self.system, self.late_price)[..., COST]
        return costs_j[..., :1] - costs_j[..., 1:]

    def best_actions(self, users: UserRows) -> Array:
        """Return the assignment with the least total cost."""
        return best_assignment(self.savings_j(users))

    def allocate(self, state: State, actions: Array) -> Allocation:
        users = self.user_rows(state)
        granted = self.granted_helpers(users, actions)
        blocks = pair_blocks(users, granted[..., None], self.system)[:, :, 0]
        solutions = solve_pairs(blocks, granted == 0, self.system, self.late_price)
        allocation = PairedAllocation.unchecked(solutions[..., PLAN])
        vars(allocation)["blocks"] = blocks  # An allocation is frozen, so plain assignment is refused.
        return allocation

    def optimal_allocation(self, state: State) -> Allocation:
        actions = self.best_actions(self.user_rows(state))
        return self.allocate(state, actions)

    def user_blocks(self, state: State, allocation: Allocation) -> State:
        assert isinstance(allocation, PairedAllocation)
        return State(allocation.blocks)

    def outage(self, inputs: State) -> Array:
        """A step is in outage if no assignment of helpers lets every user finish its task."""
        steps = inputs[:-1].flat()
        chunk_steps = max(_CHUNK_NUMBERS // self.row_width, 1)
        chunks = [steps[start : start + chunk_steps] for start in range(0, len(steps), chunk_steps)]
        is_outage = np.hstack([self._outage_of_steps(chunk) for chunk in chunks])
        return is_outage.reshape(len(inputs) - 1, -1)

    def conditions(self, inputs: State) -> tuple[Array, Array]:
        """Return the means over the users of the load, and of the gain to the user's best helper."""
        users = self.user_rows(inputs)
        loads_bps = users.task_bits / users.duration_s
        best_gains = users.gain_user_helper.max(axis=-1)
        return loads_bps.mean(axis=(-2, -1)), best_gains.mean(axis=-1)

    def _outage_of_steps(self, state: State) -> Array:
        """Return, for steps `[n]`, whether even a maximum matching leaves some user unable to finish its task."""
        table, is_alone = self._blocks_of_every_choice(self.user_rows(state))
        blocks = Block.from_table(table)
        alone_capacity_bits = capacity(blocks, self.system, "communication")
        paired_capacity_bits = capacity(blocks, self.system)
        can_finish = blocks.task_bits <= np.where(is_alone, alone_capacity_bits, paired_capacity_bits)
        needs_helper = ~can_finish[..., 0]
        is_useful_pair = can_finish[..., 1:] & needs_helper[..., None]

        # Only the steps in which some user needs a helper have a matching to solve.
        at_risk = needs_helper.any(axis=1)
        gets_helper = best_assignment(is_useful_pair[at_risk].astype(float)) > 0
        is_outage = np.zeros(len(state), bool)
        is_outage[at_risk] = (needs_helper[at_risk] & ~gets_helper).any(axis=1)
        return is_outage

    def _system_of_one_user(self) -> System:
        """Return the scenario's system with one user's equal share of the AP's CPU."""
        system = self.scenario.system
        return replace(system, ap_max_cpu_hz=system.ap_max_cpu_hz / self.users)

    def _sample_pair_blocks(self) -> Array:
        """Return the blocks of a fixed sample of users, who take the helpers in turn."""
        # Placing the nodes is the slow part, so a larger cell gets fewer episodes and gives as many users in all.
        episodes = SAMPLE_BLOCKS // (5 * self.users)
        states = self._draw_states([np.random.default_rng(0)] * episodes, 1)
        users = self.user_rows(states[0])
        choices = np.arange(self.users)[:, None] % self.helpers + 1
        return pair_blocks(users, np.broadcast_to(choices, users.task_bits.shape), self.system)

    def _draw_positions(self, rngs: Generators) -> tuple[Array, Array]:
        """Place the helpers uniformly in the cell, and the users uniformly in its outer ring.

        Return the distances to the AP, `[episodes, users + helpers]`, and the positions, which have a last axis of 2.
        """
        uniforms = draw_per_episode(rngs, Generator.random, 2, self.users + self.helpers)
        # A point is uniform in a disc if the share of the area that is nearer to the centre is uniform.
        area_shares = uniforms[:, 0]
        inner_share = _MIN_USER_RADIUS**2
        area_shares[:, : self.users] = inner_share + (1 - inner_share) * area_shares[:, : self.users]
        radii_m = self.scenario.geometry.ap_distance_m * np.sqrt(area_shares)

        angles = 2 * np.pi * uniforms[:, 1]
        directions = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
        return radii_m, radii_m[..., None] * directions

    def _draw_states(self, rngs: Generators, steps: int) -> State:
        """Draw the states `[steps, episodes]`. Nodes stay in place for an episode, and each link fades by itself."""
        users = self.users
        scenario = self.scenario
        radii_m, positions_m = self._draw_positions(rngs)
        user_ap_m = radii_m[:, :users, None]
        user_helper_m = self._user_helper_distances_m(positions_m)
        helper_ap_m = np.repeat(radii_m[:, None, users:], users, axis=1)
        link_lengths_m = np.concatenate([user_ap_m, user_helper_m, helper_ap_m], axis=-1)

        states = State(np.empty((steps, len(rngs), self.row_width)))
        self.positions_m(states)[:] = positions_m
        # These are views of `states` with the episodes first, which is the order that the draws come in.
        rows = self.user_rows(State(states.table.swapaxes(0, 1)))
        rows.task_bits[:] = task_sizes(rngs, scenario.task, steps, users, 1)
        rows.duration_s[:] = uniform(rngs, scenario.task.duration_s, steps, 1, 1)

        fading = fading_factors(rngs, scenario.fading, steps, link_lengths_m[0].size)
        path_gains = path_gain(scenario.geometry, link_lengths_m)
        gains = path_gains[:, None] * fading.reshape(len(rngs), steps, users, -1)
        rows.gain_user_ap[:] = gains[..., :1]
        rows.gain_user_helper[:] = gains[..., 1 : 1 + self.helpers]
        rows.gain_helper_ap[:] = gains[..., 1 + self.helpers :]
        return states

    def _user_helper_distances_m(self, positions_m: Array) -> Array:
        """Return the distance from each user to each helper, `[n, users, helpers]`."""
        offsets_m = positions_m[:, : self.users, None] - positions_m[:, None, self.users :]
        return np.hypot(offsets_m[..., 0], offsets_m[..., 1])

    def _blocks_of_every_choice(self, users: UserRows) -> tuple[Array, Array]:
        """Return each user's blocks with no helper and then with each helper, and a mask of those with no helper."""
        shape = (len(users.task_bits), self.users, self.helpers + 1)
        choices = np.broadcast_to(np.arange(self.helpers + 1), shape)
        return pair_blocks(users, choices, self.system), choices == 0
