"""Compute each user's input features for a graph network under the relative coding.

The observed ratios span many decades from cell to cell, so they make poor inputs. The features describe instead each
user's response to a price of time: what it would choose on its own if it had to pay that price. Bisection finds the
clearing price, at which these separate choices just fill the block, and the responses are evaluated at several
multiples of it. The network learns to correct the separate choices, which ignore that tasks are indivisible and that
every helper waits for all of phase 1.

The shipped agents were trained on these features, so their order and their constants must not change.
Units are those of `solvers.dual_function`.
"""

from typing import NamedTuple

import numpy as np

from mec_gym.model.physics import AP, HELPER, USER, read_only_rows, setting_at
from mec_gym.solvers.dual_function import Cpu, ScaledModel, best_cpu
from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled
from mec_gym.tasks.cell.base import CellBatch
from mec_gym.tasks.cell.bit_partition import ANY_NODE, max_helper_speed, partition_bits
from mec_gym.tasks.cell.marginal_cost import link_cost, route_cost, unused_link, unused_route
from mec_gym.tasks.cell.time_allocation import job_of

# The clearing price is sought within this many decades below the cost of computing every task locally.
_DECADES = 6.0
_BISECTIONS = 10
# Features need only rough costs of the links.
_LINK_TOLERANCE = 1e-2
# A whole task at the helper is tried at up to this many transmit powers.
_HELPER_POWER_LEVELS = 6
# A split task's response assumes this length of phase 2, and this ratio of the price of phase 1 to that of phase 2.
_TYPICAL_PHASE2_LENGTH = 0.8
_TYPICAL_PHASE1_MARKUP = 1.3

# Each user's response is evaluated at these multiples of the clearing price.
_PRICE_FACTORS = np.array([1 / 16, 1 / 4, 1 / 2, 0.98, 1.02, 1.4, 2, 4, 16])
# These index `_PRICE_FACTORS`: the prices next to the clearing price, and the three whose responses become features.
_JUST_BELOW = 3
_JUST_ABOVE = 4
_FEATURE_PRICES = [2, 4, 6]
_RESPONSE_WIDTH = 4
# Under binary offloading, these features mark each user's cheapest node just above the clearing price.
SEPARATE_CHOICE = slice(12, 15)


class _UserTerms(NamedTuple):
    """The quantities of each user that do not depend on the price factor. Each is `[n, users, 1]`.

    Attributes:
        local_cost: the cost of the task if the user computes it.
        late_cost: the cost of the task if all of it is late.
        clearing_price: the cell's price of time, which is the same for all its users.
        server_time: the server's time for a unit of load.
        user_cpu_energy, helper_cpu_energy: the energy of computing the task in one block, without a speed limit.
    """

    local_cost: Array
    late_cost: Array
    clearing_price: Array
    load: Array
    server_time: Array
    user_cpu_energy: Array
    helper_cpu_energy: Array
    user_top_speed: Array
    helper_top_speed: Array


@compiled
def _cpu_response(cpu: Cpu, load: float, bit_price: float, time: float) -> tuple[float, float]:
    """Return the load that a CPU computes in `time` if each bit is worth `bit_price`, and its worth less the energy."""
    speed, _ = best_cpu(cpu, bit_price)
    computed_load = min(load, speed * time)
    return computed_load, computed_load * (bit_price - cpu.power_coefficient * (computed_load / time) ** 2)


@compiled
def _local_cost(job: ScaledModel, late_price: float) -> float:
    _, saving = _cpu_response(job.user, job.load, late_price, 1.0)
    return late_price * job.load - saving


@compiled
def _helper_response(job: ScaledModel, late_price: float, time_price: float) -> tuple[float, float]:
    """Return about the least cost of the whole task at the helper, and the time that sending it takes."""
    late_cost = late_price * job.load
    best_cost = late_cost
    sending_time = 0.0
    if not job.helper.max_speed > 0:
        return best_cost, sending_time

    # Time spent sending is also lost to the helper's CPU. So the link gets a higher price of time, which makes it send
    # faster, and that price is raised for as long as the cost falls.
    link_time_price = time_price + 2 * job.helper.power_coefficient * min(job.load, job.helper.max_speed) ** 3
    link = unused_link()
    for _ in range(_HELPER_POWER_LEVELS):
        link = link_cost(job.link01, link_time_price, np.inf, link, _LINK_TOLERANCE)
        link_price = (link.power_w + time_price) / link.rate
        # The helper computes after the whole task is sent, or after as much is sent as it can finish at top speed.
        computing_time = max(1 - job.load / link.rate, link.rate / (link.rate + job.helper.max_speed))
        computed_load, saving = _cpu_response(job.helper, job.load, late_price - link_price, computing_time)
        cost = late_cost - saving
        if not cost < best_cost:
            break
        best_cost = cost
        sending_time = computed_load / link.rate
        link_time_price *= 4
    return best_cost, sending_time


@compiled
def _binary_response(job: ScaledModel, late_price: float, time_price: float) -> tuple[float, float, float, float]:
    """Return the whole task's cost at the helper and at the AP, and then the time that each of the two takes.

    Bits that are not worth sending are late.
    """
    helper_cost, helper_time = _helper_response(job, late_price, time_price)
    route = route_cost(job, time_price, late_price, unused_route(), _LINK_TOLERANCE)
    if route.price < late_price:
        ap_cost = route.price * job.load
        ap_time = (route.slot2_per_bit + route.slot3_per_bit + job.server_time) * job.load
    else:
        ap_cost = late_price * job.load
        ap_time = 0.0
    return helper_cost, ap_cost, helper_time, ap_time


@compiled
def _partial_response(job: ScaledModel, late_price: float, time_price: float) -> tuple[float, float, float, float]:
    """Return the user's and the helper's load in the cheapest split, then the times for the helper and the AP."""
    route = route_cost(job, time_price, late_price, unused_route(), _LINK_TOLERANCE)
    max_price = min(route.price, late_price)
    max_link_price = max_price if job.helper.max_speed > 0 else 0.0
    link = link_cost(job.link01, _TYPICAL_PHASE1_MARKUP * time_price, max_link_price, unused_link(), _LINK_TOLERANCE)
    max_speed = max_helper_speed(job, link.price, max_price)
    partition = partition_bits(job, link.price, max_price, max_speed, _TYPICAL_PHASE2_LENGTH)

    helper_load = partition.helper_speed * _TYPICAL_PHASE2_LENGTH
    ap_load = partition.remaining_load if route.price < late_price else 0.0
    helper_time = helper_load / link.rate if helper_load > 0 else 0.0
    ap_time = ap_load * (route.slot2_per_bit + route.slot3_per_bit + job.server_time)
    return job.load - helper_load - ap_load, helper_load, helper_time, ap_time


@compiled
def _time_demand(job: ScaledModel, local_cost: float, late_price: float, time_price: float, binary: bool) -> float:
    """Return the share of the block that a user's own best choice takes at this price of time."""
    if not binary:
        _, _, helper_time, ap_time = _partial_response(job, late_price, time_price)
        return helper_time + ap_time
    helper_cost, ap_cost, helper_time, ap_time = _binary_response(job, late_price, time_price)
    if local_cost <= min(helper_cost, ap_cost):
        return 0.0
    return helper_time if helper_cost < ap_cost else ap_time


@compiled
def _clearing_price(jobs: list[ScaledModel], local_costs: list[float], late_price: float, binary: bool) -> float:
    """Return the price of time at which the users' demands fill the block, by bisection on the price's log."""
    highest_price = sum(local_costs)
    if highest_price == 0:
        highest_price = late_price
    price = highest_price * 10 ** (-_DECADES / 2)
    step_decades = _DECADES / 4
    for _ in range(_BISECTIONS):
        demand = 0.0
        for user, job in enumerate(jobs):
            demand += _time_demand(job, local_costs[user], late_price, price, binary)
        price *= 10 ** (step_decades if demand > 1 else -step_decades)
        step_decades /= 2
    return price


@compiled
def _fill_responses(
    blocks: Array, systems: Array, late_prices: Array, binary: bool, responses: Array, terms: Array
) -> None:
    """Fill `responses [n, users, price factors, 4]`, and `terms [n, users, 9]` with the fields of `_UserTerms`."""
    users = terms.shape[1]
    for cell in range(len(terms)):
        settings = [setting_at(blocks, cell * users + user, systems) for user in range(users)]
        jobs = [job_of(setting, ANY_NODE) for setting in settings]
        late_price = late_prices[cell] * settings[0].bps_per_nat
        local_costs = [_local_cost(job, late_price) for job in jobs]
        clearing_price = _clearing_price(jobs, local_costs, late_price, binary)

        for user, job in enumerate(jobs):
            for factor_index, factor in enumerate(_PRICE_FACTORS):
                if binary:
                    response = _binary_response(job, late_price, clearing_price * factor)
                else:
                    response = _partial_response(job, late_price, clearing_price * factor)
                for index in range(_RESPONSE_WIDTH):
                    responses[cell, user, factor_index, index] = response[index]

            user_terms = (
                local_costs[user],
                late_price * job.load,
                clearing_price,
                job.load,
                job.server_time,
                job.user.power_coefficient * job.load**3,
                job.helper.power_coefficient * job.load**3,
                job.user.max_speed,
                job.helper.max_speed,
            )
            for index, value in enumerate(user_terms):
                terms[cell, user, index] = value


def graph_inputs(cells: CellBatch, binary: bool) -> Array:
    """Return the features of each user, as float32 `[n, users, 1, features]`."""
    cell_count, users = cells.blocks.shape[:2]
    responses, terms = _user_responses(cells, binary)
    # This is `[n, users, price factors, nodes]`. Local computing takes none of the shared time.
    node_times = np.concatenate([np.zeros_like(responses[..., :1]), responses[..., 2:]], axis=-1)

    if binary:
        local_costs = np.broadcast_to(terms.local_cost[..., None], node_times[..., :1].shape)
        node_costs = np.concatenate([local_costs, responses[..., :2]], axis=-1)
        least_costs = node_costs[:, :, _JUST_ABOVE].min(axis=-1, keepdims=True)
        # The second term keeps the unit positive in a cell without tasks.
        cost_unit = least_costs.mean(axis=1, keepdims=True) + 1e-12 * terms.clearing_price
        time_prices = terms.clearing_price / cost_unit * _PRICE_FACTORS
        features = _binary_choice_features(node_costs / cost_unit[..., None], time_prices)
        chosen_times = node_times * _one_hot(node_costs.argmin(axis=-1))
    else:
        cost_unit = terms.clearing_price / users
        features = _share_features(responses, terms.load)
        chosen_times = node_times

    speeds_over_load = np.concatenate([terms.user_top_speed, terms.helper_top_speed], axis=-1) / terms.load
    features.extend(_time_features(node_times, chosen_times, speeds_over_load[..., HELPER:]))
    features.extend(_task_features(terms, cost_unit, speeds_over_load))
    columns = [np.broadcast_to(feature, (cell_count, users, feature.shape[-1])) for feature in features]
    return np.concatenate(columns, axis=-1).astype(np.float32)[:, :, None]


def _user_responses(cells: CellBatch, binary: bool) -> tuple[Array, _UserTerms]:
    """Return each user's responses `[n, users, price factors, 4]`, and its terms that do not depend on the factor."""
    cell_count, users = cells.blocks.shape[:2]
    responses = np.empty((cell_count, users, len(_PRICE_FACTORS), _RESPONSE_WIDTH))
    table = np.empty((cell_count, users, len(_UserTerms._fields)))
    systems = read_only_rows(cells.systems.packed)
    _fill_responses(read_only_rows(cells.blocks), systems, np.array(cells.late_prices), binary, responses, table)

    terms = _UserTerms(*table.transpose(2, 0, 1)[..., None])
    positive_load = np.maximum(terms.load, 1e-100)  # Several features divide by the load.
    return responses, terms._replace(load=positive_load)


def _binary_choice_features(node_costs: Array, time_prices: Array) -> list[Array]:
    """Return features of the separate choices on each side of the clearing price, and of one user's change of node.

    `node_costs` is `[n, users, price factors, nodes]`, and `time_prices` is `[n, users, price factors]`. The cost of a
    joint choice is estimated by its dual function, at the best of those prices.
    """
    features = []
    for node in (HELPER, AP):
        extra_cost = node_costs[:, :, _FEATURE_PRICES, node] - node_costs[:, :, _FEATURE_PRICES, USER]
        features.append(_signed_log(10 * extra_cost))

    joint_costs = []
    for price_index in (_JUST_BELOW, _JUST_ABOVE):
        chosen_nodes = node_costs[:, :, price_index].argmin(axis=-1)
        chosen_costs = np.take_along_axis(node_costs, chosen_nodes[..., None, None], axis=-1)
        dual_values = chosen_costs.sum(axis=1, keepdims=True) - time_prices[..., None]
        joint_cost = dual_values.max(axis=2)
        cost_after_change = (dual_values - chosen_costs + node_costs).max(axis=2)
        features.append(_one_hot(chosen_nodes))
        features.append(_signed_log(10 * (cost_after_change - joint_cost)))
        joint_costs.append(joint_cost)

    cost_below, cost_above = joint_costs
    features.append(_signed_log(10 * (cost_below - cost_above)))
    return features


def _share_features(responses: Array, load: Array) -> list[Array]:
    """Return the user's and the helper's share of a split task, and the helper's share of what the user leaves."""
    shares = responses[:, :, _FEATURE_PRICES, :2] / load[..., None]
    user_share = shares[..., USER]
    helper_share = shares[..., HELPER]
    return [user_share, helper_share, helper_share / np.maximum(1 - user_share, 1e-6)]


def _time_features(node_times: Array, chosen_times: Array, helper_speed_over_load: Array) -> list[Array]:
    """Return features of the time that each user would take at each node, and that all users' choices take together."""
    users = node_times.shape[1]
    demand = chosen_times[:, :, _FEATURE_PRICES].sum(axis=1, keepdims=True)
    overrun = demand.sum(axis=-1) - 1
    phase1_time = demand[..., HELPER]
    phase2_length = 1 - phase1_time[:, :, 1:2]  # The middle one of the three prices is just above the clearing price.
    helper_spare_time = phase2_length - 1 / helper_speed_over_load.clip(0.1, 100)
    return [
        _clipped_log(node_times[:, :, _FEATURE_PRICES, HELPER] * users),
        _clipped_log(node_times[:, :, _FEATURE_PRICES, AP] * users),
        _signed_log(overrun * users),
        phase1_time.clip(0, 2),
        _signed_log(10 * helper_spare_time),
    ]


def _task_features(terms: _UserTerms, cost_unit: Array, speeds_over_load: Array) -> list[Array]:
    """Return features of each user's task and hardware, and of the size of the cell."""
    users = terms.load.shape[1]
    has_helper = terms.helper_top_speed > 0
    return [
        _clipped_log(terms.local_cost / cost_unit),
        _clipped_log(terms.late_cost / cost_unit),
        _clipped_log(terms.clearing_price / users / cost_unit),
        _clipped_log(terms.user_cpu_energy / cost_unit),
        _clipped_log(terms.helper_cpu_energy * has_helper / cost_unit),
        _clipped_log(terms.server_time * terms.load * users),
        speeds_over_load.clip(0, 2),
        has_helper,
        np.full((1, 1, 1), np.log10(users)),
    ]


def _one_hot(nodes: Array) -> Array:
    return nodes[..., None] == np.arange(3)


def _clipped_log(values: Array) -> Array:
    return np.log10(values.clip(1e-3, 1e3))


def _signed_log(values: Array) -> Array:
    """Compress values of either sign: linearly near 0, and like a log far from it."""
    return np.arcsinh(values).clip(-8, 8)
