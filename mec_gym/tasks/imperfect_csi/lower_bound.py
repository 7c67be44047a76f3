"""Find a lower bound on the expected cost that depends neither on the quadrature nor on a good allocation.

The bound is a Lagrange dual function, and is derived in three steps:

1. A route finishes the least of its load and of its links' capacities. That minimum is at most any weighted mean of
   them, and the weights may depend on the gains.
2. Each link's gains are divided into bins, and the weights are constant on each bin. A rate is concave in the gain, so
   by Jensen's inequality a bin carries on average at most what its mean gain does.
3. The problem that remains separates by slot and by CPU, as it does with known gains. Its dual function is under the
   expected cost of every allocation.

The allocation only suggests the weights: that of a bin is about the probability that the link is in this bin and is the
bottleneck. Coarse bins or a poor allocation make the bound looser, but never wrong. It relies only on each bin's
probability and mean gain. Units are those of `solvers.dual_function`.
"""

import math
from typing import NamedTuple

import numpy as np

from mec_gym.model.physics import nats, setting_at
from mec_gym.solvers.dual_function import best_cpu
from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled
from mec_gym.support.elementary import square
from mec_gym.tasks.imperfect_csi.interior_point import (
    DEPTH,
    SPREAD1,
    SPREAD2,
    SPREAD3,
    TIME_PRICE,
    power_cap_w,
    slots_at,
)
from mec_gym.tasks.imperfect_csi.problem import (
    DECODING,
    DIRECT,
    LINKS,
    RELAY,
    TO_HELPER,
    LinkDistributions,
    LinkSlots,
    UncertainBlock,
    link_distributions,
    uncertain_block,
)
from mec_gym.tasks.imperfect_csi.quadrature import AP_LOAD, GAUSS_NODES, GAUSS_WEIGHTS, HELPER_LOAD, max_carried_load
from mec_gym.tasks.imperfect_csi.rice import FadingSlot, RiceDistribution, amplitude_density, load_at, offset_at

# The array `bins[link, bin, field]` has these fields.
_EDGE_LOAD = 0  # This is the link's capacity at the bin's low edge. One more row holds the last bin's high edge.
_PROBABILITY = 1
_MEAN_SNR = 2  # This is the SNR at one watt and the bin's mean gain.
_MEAN_LOAD = 3  # This is the link's capacity at that gain.
_WEIGHT = 4
_RECEIVED = 5  # For the decoding link, this is the probability that what the AP receives lies in the bin.
_FIELDS = 6

# A bin is integrated by a Gauss rule of this many nodes, on panels of at most this many standard deviations.
_NODES_PER_PANEL = 4
_MAX_PANEL_WIDTH = 0.15
# The bound allows for this relative error in a bin's probability and mean gain.
BIN_ERROR = 1e-8

# A slot's best power is sought for at most this many steps, until its surplus is known to this relative accuracy.
_MAX_POWER_STEPS = 60
_SURPLUS_TOLERANCE = 1e-9
# The best price of a bit is sought for this many steps, over this range of its natural log under the late price.
_PRICE_STEPS = 48
_LOG_PRICE_RANGE = 100
# The dual function's positive term is multiplied by this factor, so that rounding never lifts the bound.
_ROUNDING_MARGIN = 1 - 1e-14


class _RouteTerms(NamedTuple):
    """The terms that the bins of the two routes contribute to the dual function.

    Attributes:
        helper_outage, ap_outage: the share of each route's weight that is on its links, and not on its load.
        outage_cpu_surplus: the expected surplus of the helper's CPU in the bins where its link is the bottleneck.
        slot1_surplus: an upper bound on what slot 1 earns in a unit of time.
    """

    helper_outage: float
    ap_outage: float
    outage_cpu_surplus: float
    slot1_surplus: float


@compiled
def bin_statistics(distribution: RiceDistribution, start: float, stop: float) -> tuple[float, float]:
    """Return the probability of the bin between these two offsets, and the offset of the bin's mean gain."""
    panel_count = int((stop - start) / _MAX_PANEL_WIDTH) + 1
    width = (stop - start) / panel_count
    min_amplitude = distribution.centre - distribution.depth
    probability = 0.0
    weighted_extra_gain = 0.0
    for panel in range(panel_count):
        for node in range(_NODES_PER_PANEL):
            offset = start + width * (panel + GAUSS_NODES[_NODES_PER_PANEL, node])
            mass = width * GAUSS_WEIGHTS[_NODES_PER_PANEL, node] * amplitude_density(distribution, offset)
            probability += mass
            weighted_extra_gain += mass * offset * (2 * min_amplitude + offset)
    if not (probability > 0 and weighted_extra_gain > 0):
        return 0.0, start

    extra_gain = weighted_extra_gain / probability
    amplitude = math.sqrt(min_amplitude * min_amplitude + extra_gain)
    return probability, extra_gain / (amplitude + min_amplitude)


@compiled
def _write_bin_edges(slot: FadingSlot, max_load: float, grid_start: float, count: int, bins: Array) -> int:
    """Write the edges of a link's bins up to the capacity `max_load`, and return the number of bins.

    There are `count` bins of equal width in amplitude. If `grid_start` is under `max_load`, a grid of `count` more
    edges, evenly spaced in load from there on, is merged in.
    """
    max_offset = offset_at(slot, max_load - slot.min_load)
    edge_count = 0
    grid_index = 0 if grid_start < max_load else count
    for index in range(count + 1):
        edge = slot.min_load + load_at(slot, max_offset * index / count) if index < count else max_load
        while grid_index < count:
            grid_edge = grid_start + (max_load - grid_start) * grid_index / count
            if not grid_edge < edge:
                break
            bins[slot.link, edge_count, _EDGE_LOAD] = grid_edge
            edge_count += 1
            grid_index += 1
        bins[slot.link, edge_count, _EDGE_LOAD] = min(edge, max_load)
        edge_count += 1
    return edge_count - 1


@compiled
def _write_bin_statistics(
    block: UncertainBlock, distribution: RiceDistribution, slot: FadingSlot, bin_count: int, bins: Array
) -> None:
    """Write the probability, the mean SNR and the mean load of each of a link's bins, whose edges are in place."""
    link = slot.link
    # If the solver raised the link's error to a minimum spread, the bins are not those of the true gain. They then
    # count as a random draw that is independent of that gain, so each has the mean SNR of the whole link.
    error_was_raised = distribution.unit_snr > 0.5 * block.error_snrs[link]
    link_mean_snr = block.known_snrs[link] + block.error_snrs[link]

    start = 0.0
    for index in range(bin_count):
        stop = offset_at(slot, bins[link, index + 1, _EDGE_LOAD] - slot.min_load)
        probability, mean_offset = bin_statistics(distribution, start, stop)
        bin_mean_snr = distribution.unit_snr * square(slot.min_amplitude + mean_offset)
        bins[link, index, _PROBABILITY] = probability
        bins[link, index, _MEAN_SNR] = link_mean_snr if error_was_raised else bin_mean_snr
        bins[link, index, _MEAN_LOAD] = slot.min_load + load_at(slot, mean_offset)
        start = stop


@compiled
def _write_bins(
    block: UncertainBlock,
    distributions: LinkDistributions,
    slots: LinkSlots,
    answer: Array,
    count: int,
    bins: Array,
    bin_counts: Array,
) -> None:
    """Fill `bins`, except the weights, and `bin_counts`. A link's bins cover the gains at which it can lose load."""
    _, decoding, direct, relay = slots
    max_ap_load = max_carried_load(decoding, direct, relay, answer[AP_LOAD])
    max_loads = (answer[HELPER_LOAD], max_ap_load, max_ap_load - relay.min_load, max_ap_load - direct.min_load)
    bins.fill(0.0)
    for link in range(LINKS):
        slot = slots[link]
        if link == DECODING:
            # These bins also classify what the AP receives, so they need edges over that range too.
            max_load = max_loads[link]
            grid_start = direct.min_load + relay.min_load
        else:
            max_load = min(max(max_loads[link], slot.min_load), slot.min_load + slot.load_span)
            grid_start = math.inf
        bin_counts[link] = _write_bin_edges(slot, max_load, grid_start, count, bins)
        _write_bin_statistics(block, distributions[link], slot, bin_counts[link], bins)


@compiled
def _uniform_sum_cdf(x: float, first_width: float, second_width: float) -> float:
    """Return the probability that two uniform numbers, from 0 to each width, add up to less than a positive x."""
    short = min(first_width, second_width)
    long = max(first_width, second_width)
    if x >= short + long:
        return 1.0
    if x > long:
        return 1 - 0.5 * square(short + long - x) / (short * long)
    if x < short:
        return 0.5 * x * x / (short * long)
    return (x - 0.5 * short) / long


@compiled
def _weigh_received_sums(bins: Array, decoding_count: int, count: int) -> float:
    """Weigh the bins of the direct and the relay link, and return the probability that their sum is the bottleneck.

    The sum of each pair of their bins is spread over the decoding link's bins, as if both were uniform. This fills the
    field `_RECEIVED`. The decoding link's `_WEIGHT` must hold the probability that it exceeds a sum in each bin.
    """
    total_weight = 0.0
    for direct_bin in range(count):
        direct_width = bins[DIRECT, direct_bin + 1, _EDGE_LOAD] - bins[DIRECT, direct_bin, _EDGE_LOAD]
        first_bin = 0
        for relay_bin in range(count):
            relay_width = bins[RELAY, relay_bin + 1, _EDGE_LOAD] - bins[RELAY, relay_bin, _EDGE_LOAD]
            width = direct_width + relay_width
            min_sum = bins[DIRECT, direct_bin, _MEAN_LOAD] + bins[RELAY, relay_bin, _MEAN_LOAD] - 0.5 * width
            if not (min_sum < bins[DECODING, decoding_count, _EDGE_LOAD] and width > 0):
                break
            while first_bin < decoding_count and bins[DECODING, first_bin + 1, _EDGE_LOAD] <= min_sum:
                first_bin += 1

            pair_probability = bins[DIRECT, direct_bin, _PROBABILITY] * bins[RELAY, relay_bin, _PROBABILITY]
            weight = 0.0
            previous_cdf = 0.0
            for index in range(first_bin, decoding_count):
                cdf = _uniform_sum_cdf(bins[DECODING, index + 1, _EDGE_LOAD] - min_sum, direct_width, relay_width)
                probability = pair_probability * (cdf - previous_cdf)
                bins[DECODING, index, _RECEIVED] += probability
                weight += probability * bins[DECODING, index, _WEIGHT]
                previous_cdf = cdf
                if cdf == 1:
                    break

            bins[DIRECT, direct_bin, _WEIGHT] += weight
            bins[RELAY, relay_bin, _WEIGHT] += weight
            total_weight += weight
    return total_weight


@compiled
def _weigh_ap_route(bins: Array, decoding_count: int, count: int) -> float:
    """Weigh the bins of the AP's three links, and return the probability that any of them is the bottleneck.

    What the helper decodes and what the AP receives are both classified by the decoding link's bins. The one in the
    lower bin is the bottleneck, and a tie is shared equally, so the weights never add up to more than 1.
    """
    decodes_at_least = 1.0
    for index in range(decoding_count):
        bins[DECODING, index, _WEIGHT] = decodes_at_least - 0.5 * bins[DECODING, index, _PROBABILITY]
        decodes_at_least -= bins[DECODING, index, _PROBABILITY]
    total_weight = _weigh_received_sums(bins, decoding_count, count)

    receives_at_least = 1.0
    for index in range(decoding_count):
        receives_more = receives_at_least - 0.5 * bins[DECODING, index, _RECEIVED]
        bins[DECODING, index, _WEIGHT] = bins[DECODING, index, _PROBABILITY] * receives_more
        receives_at_least -= bins[DECODING, index, _RECEIVED]
        total_weight += bins[DECODING, index, _WEIGHT]
    return total_weight


@compiled
def _weigh_helper_route(block: UncertainBlock, slot: FadingSlot, bins: Array, count: int) -> tuple[float, float]:
    """Weigh the bins of slot 1. Return their total probability, and the expected surplus of the helper's CPU in them.

    The helper's energy lies above each of its tangents, and each bin takes the tangent at its own load. A bit that
    arrives is then worth the late price less that tangent's slope.
    """
    helper = block.model.helper
    outage = 0.0
    expected_surplus = 0.0
    for index in range(count):
        probability = bins[TO_HELPER, index, _PROBABILITY]
        speed = bins[TO_HELPER, index, _MEAN_LOAD] / (1 - slot.time)
        cpu_price = min(3 * helper.power_coefficient * speed * speed, block.late_price)
        _, cpu_surplus = best_cpu(helper, cpu_price)
        bins[TO_HELPER, index, _WEIGHT] = probability * (1 - cpu_price / block.late_price)
        outage += probability
        expected_surplus += probability * cpu_surplus * (1 + BIN_ERROR)
    return outage, expected_surplus


@compiled
def _max_slot_surplus(
    bins: Array, bin_counts: Array, first_link: int, last_link: int, late_price: float, power_w: float, cap_w: float
) -> float:
    """Return an upper bound on the surplus of a slot that serves these links, at any power up to `cap_w`.

    The surplus at the power P is `late_price * sum(weight * log(1 + P snr)) - P`, summed over the bins. It is concave,
    so each tangent bounds it. Newton's method, from `power_w` and within a bracket, moves the tangent to the maximum.
    """
    price = late_price * (1 + BIN_ERROR)
    low_w = 0.0
    high_w = cap_w
    bound = math.inf
    for _ in range(_MAX_POWER_STEPS):
        revenue = 0.0
        slope = 0.0
        curvature = 0.0
        for link in range(first_link, last_link + 1):
            for index in range(bin_counts[link]):
                weight = price * bins[link, index, _WEIGHT]
                snr = bins[link, index, _MEAN_SNR]
                rate_slope = snr / (1 + power_w * snr)
                revenue += weight * nats(power_w * snr)
                slope += weight * rate_slope
                curvature += weight * rate_slope * rate_slope

        if slope > 1:
            low_w = power_w
            tangent_rise = (slope - 1) * (high_w - power_w)
        else:
            high_w = power_w
            tangent_rise = (slope - 1) * (low_w - power_w)
        bound = min(bound, revenue - power_w + tangent_rise)
        if tangent_rise <= _SURPLUS_TOLERANCE * revenue:
            break

        # The step is on 1 / slope, which is nearly linear. It overshoots a little, so that the bracket closes.
        step_w = 1.001 * (slope - 1) * slope / curvature
        power_w = min(max(power_w + step_w, low_w), high_w)
    return max(bound, 0.0)


@compiled
def _dual_value(block: UncertainBlock, terms: _RouteTerms, bit_price: float, time_price: float) -> float:
    """Return the dual function.

    It is a lower bound if `bit_price` is at most the late price, and if `time_price` is at least the surplus of slot 2
    and that of slot 3.
    """
    model = block.model
    _, user_surplus = best_cpu(model.user, bit_price)

    # A bit given to a route is worth its price, less the late price times the share of such bits that is lost.
    helper_success = 1 - terms.helper_outage
    cpu_price = max(bit_price - block.late_price * terms.helper_outage, 0.0) / helper_success
    _, cpu_surplus = best_cpu(model.helper, cpu_price)
    # The Lagrangian is linear in the length of slot 1, so either the helper's CPU or that slot gets the whole block.
    helper_surplus = max(terms.outage_cpu_surplus + helper_success * cpu_surplus, terms.slot1_surplus - time_price)

    ap_bit_surplus = max(bit_price - block.late_price * terms.ap_outage - time_price * model.server_time, 0.0)
    ap_surplus = ap_bit_surplus * min(model.load, 1 / model.server_time)
    return bit_price * model.load * _ROUNDING_MARGIN - time_price - user_surplus - helper_surplus - ap_surplus


@compiled
def _maximise_over_bit_price(block: UncertainBlock, terms: _RouteTerms, time_price: float) -> float:
    """Return the highest value of the dual function, at least 0, that a dichotomous search on the bit price finds.

    The function is concave in that price, so it has a single peak along the price's log.
    """
    late_price = block.late_price
    high = math.log(late_price)
    low = high - _LOG_PRICE_RANGE
    best_value = 0.0
    for _ in range(_PRICE_STEPS):
        left = low + 0.49 * (high - low)
        right = low + 0.51 * (high - low)
        left_value = _dual_value(block, terms, min(math.exp(left), late_price), time_price)
        right_value = _dual_value(block, terms, min(math.exp(right), late_price), time_price)
        if left_value > right_value:
            high = right
        else:
            low = left
        if left_value > best_value:
            best_value = left_value
    return best_value


@compiled
def bound_rows(
    blocks: Array, errors: Array, system: Array, late_price: float, answers: Array, count: int, out: Array
) -> None:
    """Fill `out [n]` with each block's bound in joules, from `count` bins a link and the solver's `answers`."""
    bins = np.empty((LINKS, 2 * count + 1, _FIELDS))
    bin_counts = np.empty(LINKS, np.int64)
    surpluses = np.empty(3)
    for row in range(len(blocks)):
        answer = answers[row]
        setting = setting_at(blocks, row, system)
        block = uncertain_block(setting, setting_at(errors, row, system), late_price)
        distributions = link_distributions(block, answer[DEPTH], (answer[SPREAD1], answer[SPREAD2], answer[SPREAD3]))
        slots = slots_at(distributions, answer)

        _write_bins(block, distributions, slots, answer, count, bins, bin_counts)
        ap_outage = _weigh_ap_route(bins, bin_counts[DECODING], count)
        helper_outage, cpu_surplus = _weigh_helper_route(block, slots[TO_HELPER], bins, count)
        for slot, first_link, last_link in ((0, TO_HELPER, TO_HELPER), (1, DECODING, DIRECT), (2, RELAY, RELAY)):
            cap_w = power_cap_w(block, slot)
            power_w = slots[first_link].power_w
            surpluses[slot] = _max_slot_surplus(
                bins, bin_counts, first_link, last_link, block.late_price, power_w, cap_w
            )
        terms = _RouteTerms(helper_outage * (1 - BIN_ERROR), ap_outage * (1 - BIN_ERROR), cpu_surplus, surpluses[0])

        # Two prices of time are tried: the lowest that is valid, and the solver's multiplier if that is higher.
        bound = 0.0
        for proposed_price in (0.0, answer[TIME_PRICE]):
            time_price = max(proposed_price, surpluses[1], surpluses[2])
            bound = max(bound, _maximise_over_bit_price(block, terms, time_price))
        out[row] = bound * setting.duration_s
