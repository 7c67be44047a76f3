"""The rules of `MecPairing-v0`."""

from dataclasses import replace
from typing import Annotated

import numpy as np
from gymnasium import spaces
from numpy.random import Generator

from mec_gym.engine.coding import GAIN_UNIT, LOAD_UNIT_BPS, LOG_LIMIT, linear_scale, log_scale
from mec_gym.engine.options import EpisodeBlocks, LatePrice, Reward, Users, episode_length
from mec_gym.engine.task import Planned, fitted
from mec_gym.engine.team import TeamTask
from mec_gym.model import Block
from mec_gym.scenarios import ScenarioLike
from mec_gym.scenarios.channels import Generators, draws, fading_factors, path_gain, uniform
from mec_gym.solvers import capacity
from mec_gym.solvers.api import solve_rows
from mec_gym.solvers.solution import COLUMNS, COST, PLAN, SCHEME_NODES
from mec_gym.support.checks import Array, whole

MAX_NODES = 256
# Users are near the edge of the cell, where help matters: beyond this share of its radius.
_USER_RING = 0.6
_DISTANCE_UNIT_M = 100.0


class PairingTask(TeamTask):
    """Give each of several users one helper or none. Each pair's block is then run optimally.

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
        steps = episode_length(episode_blocks)
        super().__init__(
            scenario, reward, late_price, steps, users=self.users, helpers=self.helpers, episode_blocks=steps
        )
        if not self.scenario.generated:
            raise ValueError(f"{self.env_id} draws its links from geometry and fading: it takes no trace or channel.")
        self.system = replace(self.system, ap_max_cpu_hz=self.system.ap_max_cpu_hz / self.users)
        self.interface = f"pairing-{self.users}x{self.helpers}"
        # A row is each user's own row, then every node's position. A user's row is its task, the block's length,
        # its gain to the AP, its gains to the helpers, and their gains to the AP.
        self._user_width = 3 + 2 * self.helpers
        self.row_width = self.users * self._user_width + 2 * (self.users + self.helpers)
        self.observation_space = spaces.Box(-LOG_LIMIT, LOG_LIMIT, (self.users * (2 + 3 * self.helpers),))
        self.action_space = spaces.MultiDiscrete(np.full(self.users, self.helpers + 1))

    def user_rows(self, rows: Array) -> Array:
        return rows[..., : self.users * self._user_width].reshape(*rows.shape[:-1], self.users, self._user_width)

    def positions_m(self, rows: Array) -> Array:
        """`[..., users + helpers, 2]`, with the AP at the origin."""
        return rows[..., self.users * self._user_width :].reshape(*rows.shape[:-1], -1, 2)

    def helper_gains(self, user_rows: Array) -> Array:
        return user_rows[..., 3 : 3 + self.helpers]

    def draw(self, rngs: Generators) -> tuple[Array, Array]:
        users, geometry, count = self.users, self.scenario.geometry, self.steps + 1
        area, turn = draws(rngs, Generator.random, 2, users + self.helpers).swapaxes(0, 1)
        area[:, :users] = _USER_RING**2 + (1 - _USER_RING**2) * area[:, :users]
        radii_m = geometry.ap_distance_m * np.sqrt(area)
        places_m = radii_m[..., None] * np.stack([np.cos(2 * np.pi * turn), np.sin(2 * np.pi * turn)], axis=-1)
        to_ap_m = np.repeat(radii_m[:, None, users:], users, axis=1)
        links_m = np.concatenate([radii_m[:, :users, None], self._distances_m(places_m), to_ap_m], axis=-1)

        script = np.empty((count, len(rngs), self.row_width))
        self.positions_m(script)[:] = places_m
        table = self.user_rows(script).swapaxes(0, 1)
        table[..., 0] = uniform(rngs, self.scenario.task.bits, count, users)
        table[..., 1] = uniform(rngs, self.scenario.task.duration_s, count, 1)
        factors = fading_factors(rngs, self.scenario.fading, count, links_m[0].size)
        table[..., 2:] = path_gain(geometry, links_m)[:, None] * factors.reshape(table[..., 2:].shape)
        return script, np.full(len(rngs), self.steps)

    def place(self, block: Block, rows: Array) -> None:
        pairs = fitted(block, (len(rows), self.users, self.helpers))
        own = pairs[..., [0, 1, 3]]
        if (own != own[:, :, :1]).any():
            raise ValueError("In options['block'], only the helpers' two gains may vary along the last (helper) axis.")
        self.user_rows(rows)[:] = np.concatenate([own[:, :, 0], pairs[..., 2], pairs[..., 4]], axis=-1)

    def observe(self, rows: Array) -> Array:
        table = self.user_rows(rows)
        parts = (
            log_scale(table[..., :1] / table[..., 1:2], LOAD_UNIT_BPS),
            log_scale(table[..., 2:], GAIN_UNIT),
            log_scale(self._distances_m(self.positions_m(rows)), _DISTANCE_UNIT_M),
        )
        return np.concatenate(parts, axis=-1).reshape(len(rows), -1)

    def observed(self, observations: Array) -> tuple[Array, Array]:
        """User rows for one-second blocks, and the distances `[n, users, helpers]`."""
        logs = observations.reshape(len(observations), self.users, -1)
        loads_bps, gains = (
            linear_scale(logs[..., :1], LOAD_UNIT_BPS),
            linear_scale(logs[..., 1 : -self.helpers], GAIN_UNIT),
        )
        user_rows = np.concatenate([loads_bps, np.ones_like(loads_bps), gains], axis=-1)
        return user_rows, linear_scale(logs[..., -self.helpers :], _DISTANCE_UNIT_M)

    def pair_observations(self, observations: Array) -> Array:
        """`[n, users, helpers, 4]`: the observed load and three gains of each user with each helper."""
        logs = observations.reshape(len(observations), self.users, -1)
        parts = (
            logs[..., :1],
            logs[..., 1:2],
            logs[..., 2 : 2 + self.helpers],
            logs[..., 2 + self.helpers : -self.helpers],
        )
        return np.stack(np.broadcast_arrays(*parts), axis=-1)

    def granted(self, user_rows: Array, asked: Array) -> Array:
        """What each user gets once conflicts are settled, coded as an action."""
        bids = np.where(asked[..., None] == np.arange(1, self.helpers + 1), self.helper_gains(user_rows), -1)
        winners = np.take_along_axis(bids.argmax(axis=1), np.maximum(asked - 1, 0), axis=1)
        return np.where(winners == np.arange(self.users), asked, 0)

    def savings_j(self, user_rows: Array) -> Array:
        """What each helper would save each user, `[n, users, helpers]`."""
        blocks, alone = self._every_option(user_rows)
        costs_j = self._solve(blocks, alone)[..., COST]
        return costs_j[..., :1] - costs_j[..., 1:]

    def best_actions(self, user_rows: Array) -> Array:
        return _best_assignment(self.savings_j(user_rows))

    def plan(self, rows: Array, actions: Array) -> Planned:
        user_rows = self.user_rows(rows)
        granted = self.granted(user_rows, actions)
        blocks = self._blocks(user_rows, granted[..., None])[:, :, 0]
        return Planned(blocks, self._solve(blocks, granted == 0)[..., PLAN])

    def best_plan(self, rows: Array) -> Planned:
        return self.plan(rows, self.best_actions(self.user_rows(rows)))

    def offered(self, rows: Array) -> Array:
        raise ValueError(f"In {self.env_id} a policy picks helpers. It has no single block to allocate.")

    def observed_rows(self, observations: Array) -> Array:
        return self.offered(observations)

    def outage(self, rows: Array) -> Array:
        blocks, alone = self._every_option(self.user_rows(rows))
        block = Block.from_table(blocks)
        fits = block.task_bits <= np.where(
            alone, capacity(block, self.system, "communication"), capacity(block, self.system)
        )
        needy = ~fits[..., 0]
        outage = needy.any(axis=1)
        rescued = _best_assignment((fits[..., 1:] & needy[..., None])[outage].astype(float)) > 0
        outage[outage] = (needy[outage] & ~rescued).any(axis=1)
        return outage

    def conditions(self, script: Array) -> tuple[Array, Array]:
        """Means over the users, each with its best helper."""
        table = self.user_rows(script)
        return (table[..., 0] / table[..., 1]).mean(axis=-1), self.helper_gains(table).max(axis=-1).mean(axis=-1)

    def _distances_m(self, places_m: Array) -> Array:
        apart_m = places_m[:, : self.users, None] - places_m[:, None, self.users :]
        return np.hypot(apart_m[..., 0], apart_m[..., 1])

    def _every_option(self, user_rows: Array) -> tuple[Array, Array]:
        options = np.broadcast_to(np.arange(self.helpers + 1), (*user_rows.shape[:2], self.helpers + 1))
        return self._blocks(user_rows, options), options == 0

    def _blocks(self, user_rows: Array, options: Array) -> Array:
        """The blocks `[n, users, k, 5]` of each user with each of its `options [n, users, k]`."""
        blocks = np.empty((*options.shape, 5))
        blocks[..., :2], blocks[..., 3] = user_rows[..., None, :2], user_rows[..., 2:3]
        blocks[..., 2] = np.take_along_axis(user_rows, 2 + options, axis=-1)
        blocks[..., 4] = np.take_along_axis(user_rows, 2 + self.helpers + options, axis=-1) * (options > 0)
        # No helper must decode the direct transmission, so a stand-in hears it just as the AP does.
        blocks[..., 2] *= np.where(options > 0, 1, self.system.helper_noise_w / self.system.ap_noise_w)
        return blocks

    def _solve(self, blocks: Array, alone: Array) -> Array:
        answers = np.empty((*alone.shape, COLUMNS))
        for chosen, scheme in ((alone, "communication"), (~alone, "joint")):
            answers[chosen] = solve_rows(blocks[chosen], self.system, SCHEME_NODES[scheme], self.late_price)
        return answers


def _best_assignment(savings: Array) -> Array:
    """The actions `[n, users]` that save most in all, given `savings [n, users, helpers]`."""
    from scipy.optimize import linear_sum_assignment

    actions = np.zeros(savings.shape[:2], np.int64)
    for action, gains in zip(actions, np.maximum(savings, 0), strict=True):
        users, helpers = linear_sum_assignment(gains, maximize=True)
        action[users] = (helpers + 1) * (gains[users, helpers] > 0)
    return actions
