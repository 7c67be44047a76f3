"""Draw the episodes of a cell: its users, who may be identical or heterogeneous, their blocks and their late price."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mec_gym.model import System
from mec_gym.model import system as column
from mec_gym.model.block import BLOCK_WIDTH, DURATION, GAINS, TASK
from mec_gym.model.system import Systems, default_late_prices
from mec_gym.scenarios.channels import (
    Generators,
    draw_per_episode,
    fading_factors,
    helper_positions_m,
    link_gains,
    task_sizes,
    uniform,
)
from mec_gym.scenarios.late_price import auto_price, late_price_setting, median_bit_price, typical_bit_price
from mec_gym.scenarios.replay import replay, start_rows, trace_rows
from mec_gym.scenarios.scenario import Scenario
from mec_gym.scenarios.source import BlockSource
from mec_gym.scenarios.tables import SYSTEM_KEYS, Fading
from mec_gym.scenarios.user_values import (
    KEYS,
    in_setting_order,
    packed_systems,
    rows_of_key,
    scenario_values,
    set_key,
    user_geometry,
    user_positions_m,
    user_workload,
)
from mec_gym.scenarios.users import MAX_LISTED_USERS
from mec_gym.support.checks import Array, check_integer

DEFAULT_USERS = 10
# A user with 1/n of the channel time and of the server is modelled as a user alone with 1/n of each of these.
_COLUMNS_SHARED_IN_TIME = [
    column.BANDWIDTH,
    column.HELPER_NOISE,
    column.AP_NOISE,
    column.AP_MAX_CPU,
    column.USER_MAX_POWER,
    column.HELPER_MAX_POWER,
]
# This sample is small, since there may be thousands of cells, and only the scale of their late price matters.
_PRICE_SAMPLE_BLOCKS = 100


class Cells(NamedTuple):
    """A batch of episodes of a cell.

    Attributes:
        blocks: `[blocks + 1, episodes, users, 5]`. All users of a block have the same duration.
        systems: `[episodes, users, 15]`, each user's `System.packed`.
        positions_m: `[episodes, users, 2]`, with the AP at the origin and the users at equal angles around it.
        late_prices: `[episodes]`, in J/bit.
        lengths: `[episodes]`. An episode is shorter than `blocks` only if it reaches the end of a trace.
    """

    blocks: Array
    systems: Array
    positions_m: Array
    late_prices: Array
    lengths: Array


class CellParameters(NamedTuple):
    """The parameters of one cell that are fixed before its users are drawn.

    Attributes:
        values: `[keys, 2]`, the user values of a user who draws nothing and has no entry in `[[users]]`.
        ranges: `[drawn keys, 2]`, the ranges of `[each_user]`.
    """

    values: Array
    ranges: Array
    fading: Fading


class CellSource:
    """Draws the episodes of a cell from any scenario.

    A scenario with a `[draw]` table has many cells, which are numbered by an `index`. Any other has only cell 0.

    Args:
        users: the number of users. By default it is as many as `[[users]]` lists, or else 10.
        late_price: a number, `auto` or `default`. If it is None, the scenario's setting applies. `default` is the
            highest default late price that a user can have. `auto` is at most that, and is in proportion to what a bit
            costs a user with an equal share of the cell.
        source: a value for the attribute `source`, if the caller has one, so that no file is read again.

    Attributes:
        alike: whether the users are identical: all have the scenario's own system, geometry and task in every episode.
        late_price: in J/bit. Under `[draw]` it may be `auto` or `default`, which give each cell its own price.
        source: draws one user with the scenario's own values, or under `[draw]` with those of cell 0.
        traces: each user's rows, as in `BlockSource.trace`, if `[[users]]` gives every user a trace. Then `source`
            has no trace.
        _drawn_keys: the keys of `[each_user]`, in the order in which they are drawn.
        _own, _is_own: `[users, keys, 2]`, the user values that `[[users]]` lists, and a mask of the listed ones. See
            the module `user_values`.
        _cells, _prices: the parameters and the late price of each cell that has been used so far, by its index.
    """

    def __init__(
        self,
        scenario: Scenario,
        users: int | None = None,
        late_price: float | str | None = None,
        source: BlockSource | None = None,
    ) -> None:
        self.scenario = scenario
        self.users = _user_count(scenario, users)
        self.alike = scenario.draw is None and not scenario.has_heterogeneous_users

        users_have_traces = any("trace" in entry for entry in scenario.users or ())
        if source is None:
            shared_trace = None if users_have_traces else scenario.trace
            one_user = self.scenario_of(0).model_copy(update={"each_user": None, "users": None, "trace": shared_trace})
            source = BlockSource(one_user)
        self.source = source
        self.traces = trace_rows(scenario) if users_have_traces else []

        self._drawn_keys = in_setting_order(scenario.each_user or {})
        self._own = np.zeros((self.users, len(KEYS), 2))
        self._is_own = np.zeros((self.users, len(KEYS), 2), bool)
        for user, entry in enumerate(scenario.users or ()):
            for key in in_setting_order(entry.keys() - {"trace"}):
                set_key(self._own[user], key, entry[key])
                self._is_own[user, rows_of_key(key)] = True

        self._cells: dict[int, CellParameters] = {}
        self._prices: dict[int, float] = {}
        self.late_price = late_price_setting(scenario, late_price)
        if scenario.draw is None:
            self.late_price = self.late_price_of(0)

    @property
    def traces_in_use(self) -> list[Array]:
        """The rows of every trace in use: one array for each user, one for all users, or none."""
        if self.source.trace is None:
            return self.traces
        return [self.source.trace]

    @property
    def has_helpers(self) -> bool:
        """Whether any user of any episode may have a helper."""
        scenario = self.scenario
        if scenario.draw is not None and "has_helper" in scenario.draw.system:
            helper_by_default = any(scenario.draw.system["has_helper"])
        elif scenario.each_user is not None and "has_helper" in scenario.each_user:
            helper_by_default = any(scenario.each_user["has_helper"])
        else:
            helper_by_default = scenario.system.has_helper
        if scenario.users is None:
            return helper_by_default
        return any(entry.get("has_helper", helper_by_default) for entry in scenario.users)

    @property
    def varied_keys(self) -> set[str]:
        """The keys of `[system]` that may differ between users or episodes."""
        keys = set(self.scenario.each_user or ())
        for entry in self.scenario.users or ():
            keys.update(entry)
        if self.scenario.draw is not None:
            keys.update(self.scenario.draw.system)
        return keys.intersection(SYSTEM_KEYS)

    def draw(self, rngs: Generators, blocks: int) -> Cells:
        """Draw one episode of `blocks` blocks from each generator. Under `[draw]`, an episode first picks its cell."""
        if self.scenario.draw is None:
            indices = [0] * len(rngs)
        else:
            indices = [int(rng.integers(self.scenario.draw.systems)) for rng in rngs]
        inputs, values, lengths = self._draw_episodes(rngs, indices, blocks)
        late_prices = np.array([self.late_price_of(index) for index in indices])
        return Cells(inputs, packed_systems(values), user_positions_m(values), late_prices, lengths)

    def typical_users(self) -> tuple[Array, Array]:
        """Return the `systems` and `positions_m` of cell 0, for users in the middle of every range of `[each_user]`."""
        values = self._user_values_at(0, fraction=0.5)
        return packed_systems(values)[0], user_positions_m(values)[0]

    def sample(self, episodes: int, blocks: int, index: int = 0) -> tuple[Array, Array]:
        """Return fixed episodes of the cell `index`: `[blocks, episodes, users, 5]`, and `systems` as in `Cells`."""
        inputs, values = self._draw_fixed_episodes(episodes, blocks, index)
        return inputs[:-1], packed_systems(values)

    def late_price_of(self, index: int) -> float:
        """Return the late price of the cell `index`, in J/bit."""
        if isinstance(self.late_price, float):
            return self.late_price
        if index not in self._prices:
            price = self._default_late_price(index)
            if self.late_price == "auto":
                price = auto_price(self.typical_bit_price(index), price)
            self._prices[index] = price
        return self._prices[index]

    def typical_bit_price(self, index: int = 0) -> float:
        """Return the median marginal cost of a bit, in J/bit, for a user with an equal share of the cell `index`."""
        if self.alike:
            system = System.from_packed(self.equal_shares(self.scenario.system.packed))
            return typical_bit_price(self.source, system=system)

        episodes = math.ceil(_PRICE_SAMPLE_BLOCKS / self.users)
        inputs, values = self._draw_fixed_episodes(episodes, 1, index)
        blocks = inputs[0]
        # Where tasks are rare, so small a sample could have none. So a block without a task gets one of mean size.
        mean_task_bits = values[:, :, KEYS.index("bits")].mean(axis=-1)
        blocks[..., TASK] = np.where(blocks[..., TASK] > 0, blocks[..., TASK], mean_task_bits)

        has_task = blocks[..., TASK] > 0
        systems = self.equal_shares(packed_systems(values)[has_task])
        return median_bit_price(blocks[has_task], Systems(systems), self._default_late_price(index))

    def equal_shares(self, systems: Array) -> Array:
        """Return packed `systems` scaled so that each stands for one user alone with an equal share of the cell."""
        shares = systems.copy()
        shares[..., _COLUMNS_SHARED_IN_TIME] /= self.users
        return shares

    def scenario_of(self, index: int) -> Scenario:
        """Return the scenario of the cell `index`. It has no `[draw]` table."""
        return self.scenario if self.scenario.draw is None else self.scenario.drawn(index)

    def _cell(self, index: int) -> CellParameters:
        if index not in self._cells:
            scenario = self.scenario_of(index)
            each_user = scenario.each_user or {}
            ranges = np.array([each_user[key] for key in self._drawn_keys], float).reshape(-1, 2)
            self._cells[index] = CellParameters(scenario_values(scenario), ranges, scenario.fading)
        return self._cells[index]

    def _default_late_price(self, index: int) -> float:
        """Return the highest default late price among users at the top of every range of `[each_user]`."""
        systems = packed_systems(self._user_values_at(index, fraction=1.0))
        return float(default_late_prices(systems).max())

    def _user_values_at(self, index: int, fraction: float) -> Array:
        """Return user values `[1, users, keys, 2]` for users who all lie at `fraction` of every range."""
        fractions = np.full((1, self.users, len(self._drawn_keys)), fraction)
        return self._user_values([self._cell(index)], fractions)

    def _user_values(self, cells: Sequence[CellParameters], fractions: Array) -> Array:
        """Return the user values `[episodes, users, keys, 2]` of one cell for each episode.

        `fractions [episodes, users, drawn keys]` say where each user lies in each range of `[each_user]`, from 0 to 1.
        A user's entry in `[[users]]` overrides those ranges, which override the scenario's own values.
        """
        cell_values = np.array([cell.values for cell in cells])
        values = cell_values[:, None].repeat(self.users, axis=1)

        ranges = np.array([cell.ranges for cell in cells])
        low = ranges[:, None, :, 0]
        high = ranges[:, None, :, 1]
        drawn = low + (high - low) * fractions
        for position, key in enumerate(self._drawn_keys):
            value = drawn[..., position, None]
            if key == "has_helper":
                value = np.round(value)  # The range [false, true] is a fair coin.
            set_key(values, key, value)
        return np.where(self._is_own, self._own, values)

    def _draw_fixed_episodes(self, episodes: int, blocks: int, index: int) -> tuple[Array, Array]:
        """Return the blocks and the user values of episodes of the cell `index`, which are the same in every call."""
        rng = np.random.default_rng(0)
        inputs, values, _ = self._draw_episodes([rng] * episodes, [index] * episodes, blocks)
        return inputs, values

    def _draw_episodes(self, rngs: Generators, indices: Sequence[int], blocks: int) -> tuple[Array, Array, Array]:
        """Draw an episode of the cell `indices[i]` from each `rngs[i]`.

        Returns:
            The blocks `[blocks + 1, episodes, users, 5]`, the user values `[episodes, users, keys, 2]`, and the
            episodes' lengths.
        """
        cells = [self._cell(index) for index in indices]
        if self.alike:
            return self._draw_identical_users(rngs, cells[0], blocks)
        return self._draw_heterogeneous_users(rngs, cells, blocks)

    def _draw_identical_users(self, rngs: Generators, cell: CellParameters, blocks: int) -> tuple[Array, Array, Array]:
        """Draw each user as a single-user episode from the generator of its cell."""
        user_rngs = []
        for rng in rngs:
            user_rngs += [rng] * self.users
        inputs, user_lengths = self.source.draw(user_rngs, blocks)

        episodes = len(rngs)
        inputs = inputs.reshape(blocks + 1, episodes, self.users, BLOCK_WIDTH)
        inputs[..., DURATION] = inputs[..., :1, DURATION]  # All users of a block get the first user's duration.
        values = np.broadcast_to(cell.values, (episodes, self.users, len(KEYS), 2))
        lengths = user_lengths.reshape(episodes, -1).min(axis=1)
        return inputs, values, lengths

    def _draw_heterogeneous_users(
        self, rngs: Generators, cells: Sequence[CellParameters], blocks: int
    ) -> tuple[Array, Array, Array]:
        """Draw the users' parameters, and then the tasks, the durations and the gains of all users together."""
        fractions = draw_per_episode(rngs, np.random.Generator.random, self.users, len(self._drawn_keys))
        values = self._user_values(cells, fractions)
        workload = user_workload(values)

        inputs = np.empty((blocks + 1, len(rngs), self.users, BLOCK_WIDTH))
        by_episode = inputs.swapaxes(0, 1)  # This is a view, so writing to it fills `inputs`.
        by_episode[..., TASK] = task_sizes(rngs, workload, blocks + 1, self.users)
        # All users of a block share one duration, which is drawn from the first user's range.
        shortest_s, longest_s = np.array(workload.duration_s)[..., :1]
        by_episode[..., DURATION] = uniform(rngs, (shortest_s, longest_s), blocks + 1, 1)
        by_episode[..., GAINS] = self._draw_gains(rngs, cells, values, by_episode[..., DURATION])
        lengths = self._replay_traces(rngs, by_episode)
        return inputs, values, lengths

    def _draw_gains(
        self, rngs: Generators, cells: Sequence[CellParameters], values: Array, durations_s: Array
    ) -> Array:
        """Return the gains `[episodes, blocks + 1, users, 3]` for `durations_s [episodes, blocks + 1, users]`."""
        block_count = durations_s.shape[1]
        if self.scenario.channel is not None:
            gains = []
            for rng in rngs:
                gains.append([self.source.custom_gains(rng, block_count) for _ in range(self.users)])
            return np.swapaxes(gains, 1, 2)

        geometry = user_geometry(values)
        path_gains = link_gains(geometry, helper_positions_m(rngs, geometry, durations_s))

        link_count = 3 * self.users
        correlations = {cell.fading.correlation for cell in cells}
        if len(correlations) == 1:
            factors = fading_factors(rngs, cells[0].fading, block_count, link_count)
        else:
            # One Doppler shift gives each cell its own correlation, if the cells' blocks differ in duration.
            factors_by_episode = [
                fading_factors([rng], cell.fading, block_count, link_count)
                for rng, cell in zip(rngs, cells, strict=True)
            ]
            factors = np.concatenate(factors_by_episode)
        return path_gains * factors.reshape(len(rngs), block_count, self.users, 3)

    def _replay_traces(self, rngs: Generators, by_episode: Array) -> Array:
        """Write the measured values over `by_episode [episodes, blocks + 1, users, 5]`, and return the lengths."""
        blocks = by_episode.shape[1] - 1
        if self.traces:
            # Users with traces of their own are on one clock, so they all start at the same row.
            traces = self.traces
            starts = [start_rows(rngs, traces[0], blocks)] * self.users
        elif self.source.trace is not None:
            # Users who share the scenario's trace each start at a row of their own.
            traces = [self.source.trace] * self.users
            starts = [start_rows(rngs, rows, blocks) for rows in traces]
        else:
            return np.full(len(rngs), blocks)

        user_lengths = []
        for user in range(self.users):
            user_lengths.append(replay(traces[user], starts[user], by_episode[:, :, user]))
        return np.min(user_lengths, axis=0)


def _user_count(scenario: Scenario, requested: int | None) -> int:
    """Return the number of users, which must equal the number of entries in `[[users]]` if there are any."""
    listed = len(scenario.users or ())
    if requested is None:
        requested = listed or DEFAULT_USERS
    count = check_integer("users", requested, 1, MAX_LISTED_USERS)
    if listed not in (0, count):
        raise ValueError(
            f"The scenario {scenario.name!r} lists {listed} [[users]], but users={requested}. Give users={listed}, or "
            "describe any number of them with [each_user]."
        )
    return count


# Pickles of earlier releases use this name.
_Cell = CellParameters
