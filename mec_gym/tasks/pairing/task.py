"""The rules of `MecPairing-v0`."""

from dataclasses import replace
from typing import Annotated

import numpy as np
from gymnasium import spaces
from numpy.random import Generator

from mec_gym.model import Allocation, Block, System
from mec_gym.scenarios import ScenarioLike, load_scenario
from mec_gym.scenarios.channels import Generators, draws, fading_factors, path_gain, task_sizes, uniform
from mec_gym.scenarios.late_price import SAMPLE_BLOCKS
from mec_gym.solvers import capacity
from mec_gym.solvers.solution import COST, PLAN
from mec_gym.support.checks import Array, whole
from mec_gym.tasks.pairing.pairs import Seen, UserRows, best_assignment, blocks_with, solve_pairs
from mec_gym.three_node import State, Team
from mec_gym.three_node.coding import GAIN_UNIT, LOAD_UNIT_BPS, LOG_LIMIT, linear_scale, log_scale
from mec_gym.three_node.options import EpisodeBlocks, LatePrice, Reward, Users
from mec_gym.three_node.pricing import Pricing
from mec_gym.three_node.task import fitted

MAX_NODES = 256
# Users are near the edge of the cell, where help matters: beyond this share of its radius.
_USER_RING = 0.6
_DISTANCE_UNIT_M = 100.0


class PairedAllocation(Allocation):
    """Each user's allocation, with the `blocks [n, users, 5]` that its helper makes."""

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
        helpers: Annotated[int, "How many helpers."] = 4,
        reward: Reward = "energy",
        episode_blocks: EpisodeBlocks = 100,
        late_price: LatePrice = None,
    ) -> None:
        self.users, self.helpers = whole("users", users, 1, MAX_NODES), whole("helpers", helpers, 1, MAX_NODES)
        # A row is each user's `UserRows`, then every node's position.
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
        self.system = self._shared_system()
        self.interface = f"pairing-{self.users}x{self.helpers}"
        self.observation_space = spaces.Box(-LOG_LIMIT, LOG_LIMIT, (self.users * (2 + 3 * self.helpers),))
        self.action_space = spaces.MultiDiscrete(np.full(self.users, self.helpers + 1))

    def pricing(self) -> Pricing:
        """This task's own blocks: its users, each with any one helper, on a share of the server."""

        def sample() -> Array:
            # Few episodes of a large cell hold as many users as many of a small one. Placing them is the slow part.
            users = self.user_rows(self._inputs([np.random.default_rng(0)] * (SAMPLE_BLOCKS // (5 * self.users)), 1)[0])
            turns = np.broadcast_to(np.arange(self.users)[:, None] % self.helpers + 1, users.task_bits.shape)
            return blocks_with(users, turns, self.system)

        return Pricing(self.source, sample, self._shared_system())

    def user_rows(self, state: State) -> UserRows:
        own = state.table[..., : self.users * self._user_width]
        return UserRows.of(own.reshape(*own.shape[:-1], self.users, self._user_width))

    def positions_m(self, state: State) -> Array:
        """`[..., users + helpers, 2]`, with the AP at the origin."""
        return state.table[..., self.users * self._user_width :].reshape(*state.table.shape[:-1], -1, 2)

    def draw(self, rngs: Generators, first: Block | None = None) -> tuple[State, Array]:
        inputs = self._inputs(rngs, self.steps + 1)
        if first is not None:
            pairs = Block.from_table(fitted(first, (len(rngs), self.users, self.helpers)))
            for name, field in self.user_rows(inputs[0])._asdict().items():
                field[:] = getattr(pairs, name)[..., : field.shape[-1]]
                if (field != getattr(pairs, name)).any():
                    raise ValueError(
                        "In options['block'], only the helpers' two gains may vary along the last (helper) axis."
                    )
        return inputs, np.full(len(rngs), self.steps)

    def observe(self, state: State) -> Array:
        users = self.user_rows(state)
        seen = Seen(
            log_scale(users.task_bits / users.duration_s, LOAD_UNIT_BPS),
            log_scale(users.gain_user_ap, GAIN_UNIT),
            log_scale(users.gain_user_helper, GAIN_UNIT),
            log_scale(users.gain_helper_ap, GAIN_UNIT),
            log_scale(self._distances_m(self.positions_m(state)), _DISTANCE_UNIT_M),
        )
        return np.concatenate(seen, axis=-1).reshape(len(state), -1)

    def seen(self, observations: Array) -> Seen:
        return Seen.of(observations.reshape(len(observations), self.users, -1))

    def observed(self, observations: Array) -> UserRows:
        """One-second blocks with the observed loads and gains."""
        load, *gains, _ = self.seen(observations)
        loads_bps = linear_scale(load, LOAD_UNIT_BPS)
        return UserRows(loads_bps, np.ones_like(loads_bps), *(linear_scale(gain, GAIN_UNIT) for gain in gains))

    def graph_nodes(self, observations: Array) -> Array:
        """`[n, users, helpers, 4]`: the load and the three gains of each user with each helper."""
        load, *gains, _ = self.seen(observations)
        return np.stack(np.broadcast_arrays(load, *gains), axis=-1)

    def granted(self, users: UserRows, asked: Array) -> Array:
        """What each user gets once conflicts are settled, coded as an action."""
        bids = np.where(asked[..., None] == np.arange(1, self.helpers + 1), users.gain_user_helper, -1)
        winners = np.take_along_axis(bids.argmax(axis=1), np.maximum(asked - 1, 0), axis=1)
        return np.where(winners == np.arange(self.users), asked, 0)

    def savings_j(self, users: UserRows) -> Array:
        """What each helper would save each user, `[n, users, helpers]`."""
        costs_j = solve_pairs(*self._every_option(users), self.system, self.late_price)[..., COST]
        return costs_j[..., :1] - costs_j[..., 1:]

    def best_actions(self, users: UserRows) -> Array:
        return best_assignment(self.savings_j(users))

    def allocate(self, state: State, actions: Array) -> Allocation:
        users = self.user_rows(state)
        granted = self.granted(users, actions)
        blocks = blocks_with(users, granted[..., None], self.system)[:, :, 0]
        answers = solve_pairs(blocks, granted == 0, self.system, self.late_price)
        allocation = PairedAllocation.unchecked(answers[..., PLAN])
        vars(allocation)["blocks"] = blocks
        return allocation

    def optimal_allocation(self, state: State) -> Allocation:
        return self.allocate(state, self.best_actions(self.user_rows(state)))

    def user_blocks(self, state: State, allocation: Allocation) -> State:
        assert isinstance(allocation, PairedAllocation)
        return State(allocation.blocks)

    def outage(self, inputs: State) -> Array:
        steps = inputs[:-1].flat()
        size = max(1_000_000 // self.row_width, 1)  # In parts, since every pair is a block.
        parts = [self._outage(steps[start : start + size]) for start in range(0, len(steps), size)]
        return np.hstack(parts).reshape(len(inputs) - 1, -1)

    def _outage(self, state: State) -> Array:
        blocks, alone = self._every_option(self.user_rows(state))
        block = Block.from_table(blocks)
        most_bits = np.where(alone, capacity(block, self.system, "communication"), capacity(block, self.system))
        fits = block.task_bits <= most_bits
        needy = ~fits[..., 0]
        outage = np.asarray(needy.any(axis=1))
        rescued = best_assignment((fits[..., 1:] & needy[..., None])[outage].astype(float)) > 0
        outage[outage] = (needy[outage] & ~rescued).any(axis=1)
        return outage

    def conditions(self, inputs: State) -> tuple[Array, Array]:
        """Means over the users, each with its best helper."""
        users = self.user_rows(inputs)
        loads_bps, gains = users.task_bits / users.duration_s, users.gain_user_helper.max(axis=-1)
        return loads_bps.mean(axis=(-2, -1)), gains.mean(axis=-1)

    def _shared_system(self) -> System:
        system = self.scenario.system
        return replace(system, ap_max_cpu_hz=system.ap_max_cpu_hz / self.users)

    def _inputs(self, rngs: Generators, count: int) -> State:
        users, geometry = self.users, self.scenario.geometry
        area, turn = draws(rngs, Generator.random, 2, users + self.helpers).swapaxes(0, 1)
        area[:, :users] = _USER_RING**2 + (1 - _USER_RING**2) * area[:, :users]
        radii_m = geometry.ap_distance_m * np.sqrt(area)
        places_m = radii_m[..., None] * np.stack([np.cos(2 * np.pi * turn), np.sin(2 * np.pi * turn)], axis=-1)
        to_ap_m = np.repeat(radii_m[:, None, users:], users, axis=1)
        links_m = np.concatenate([radii_m[:, :users, None], self._distances_m(places_m), to_ap_m], axis=-1)

        inputs = State(np.empty((count, len(rngs), self.row_width)))
        self.positions_m(inputs)[:] = places_m
        drawn = self.user_rows(State(inputs.table.swapaxes(0, 1)))
        drawn.task_bits[:] = task_sizes(rngs, self.scenario.task, count, users, 1)
        drawn.duration_s[:] = uniform(rngs, self.scenario.task.duration_s, count, 1, 1)
        factors = fading_factors(rngs, self.scenario.fading, count, links_m[0].size)
        gains = path_gain(geometry, links_m)[:, None] * factors.reshape(len(rngs), count, users, -1)
        by_link = np.split(gains, [1, 1 + self.helpers], axis=-1)
        drawn.gain_user_ap[:], drawn.gain_user_helper[:], drawn.gain_helper_ap[:] = by_link
        return inputs

    def _distances_m(self, places_m: Array) -> Array:
        apart_m = places_m[:, : self.users, None] - places_m[:, None, self.users :]
        return np.hypot(apart_m[..., 0], apart_m[..., 1])

    def _every_option(self, users: UserRows) -> tuple[Array, Array]:
        """The blocks of each user with no helper and then with each, and which of them have none."""
        options = np.broadcast_to(np.arange(self.helpers + 1), (len(users.task_bits), self.users, self.helpers + 1))
        return blocks_with(users, options, self.system), options == 0
