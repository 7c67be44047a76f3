"""The `price` method: finds one block's least cost by a root search on the price of a bit, the multiplier `mu2`.

The docstring of `mec_gym.solvers` states the problem. `bits_at_price` gives the best allocation at any price, and the
load that it finishes rises with the price. The optimal price is the one at which that load equals the task, or the late
price if that is lower. Newton's method brackets this root, and the allocations at the bracket's two ends are blended.

The answer is then executed, and its cost is compared with the dual function. If the duality gap is too wide, the search
is repeated with tighter tolerances. The units are the scaled ones of `dual_function`, unless a name ends in another.
"""

import math

from mec_gym.model.physics import (
    SLOT_MARGIN,
    TASK_ROUNDING_SHARE,
    BlockPlan,
    BlockSetting,
    LatePrices,
    execute_plan,
    price_at,
    setting_at,
    store_plan,
)
from mec_gym.solvers.bits_at_price import ROUNDING, BestResponse, response_at, zero_response
from mec_gym.solvers.dual_function import Multipliers, ScaledModel, capacity_load, dual_value, scaled_model
from mec_gym.solvers.solution import (
    BIT_PRICE,
    BOUND,
    COST,
    ENERGY,
    FEASIBLE,
    LAMBDA1,
    LAMBDA2,
    LAMBDA3,
    LATE,
    TIME_PRICE,
    Nodes,
)
from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled
from mec_gym.support.elementary import square

# Every answer is proved to be within this relative gap of the optimum.
MAX_GAP = 1e-7

# The first attempt on a block aims at this relative gap, and gives its inner searches this tolerance. Each further
# attempt multiplies them by these factors, until the tolerance is too close to float64 rounding.
_FIRST_TARGET_GAP = 5e-9
_FIRST_TOLERANCE = 1e-5
_TARGET_GAP_FACTOR = 1e-2
_TOLERANCE_FACTOR = 1e-3
_MIN_TOLERANCE = 1e-13

_MAX_PRICE_STEPS = 600
# A response whose load is within this share of the target is the root, up to rounding.
_LOAD_ROUNDING = 4e-15
# A Newton step is lengthened by a share between these two, so that it passes the root and closes the bracket.
_MIN_OVERSHOOT = 1e-4
_MAX_OVERSHOOT = 0.02
# This limit on a step in the log of the price keeps the price's change within a factor of 15.
_MAX_LOG_STEP = 1.75
# After this many steps, every other step is a bisection, since Newton's method stalls where the load jumps.
_NEWTON_ONLY_STEPS = 8
# While the bracket's lower end is still 0, a bisection divides its upper end by this.
_DESCENT_FACTOR = 16


@compiled
def _initial_price(model: ScaledModel) -> float:
    """Guess the optimal price. A poor guess only costs more steps.

    The guess is the lower of two prices. One is the user's marginal cost if it computes the whole task, which is exact
    if nothing is offloaded. The other is a heuristic for offloading, from the lowest prices at which the links send.
    """
    local_price = square(model.load / model.user.speed_per_sqrt_price)
    if model.link01.snr == 0:
        return local_price

    helper_floor = model.link01.floor
    direct_floor = max(model.link0.floor, helper_floor)
    relay_floor = model.link1.floor + helper_floor
    ap_floor = min(direct_floor, relay_floor)
    # Take the geometric mean of the two routes' floors, with a limit so that an unusable AP does not dominate it. The
    # price of a link grows as exp(load), and the quadratic stands in for that.
    mean_floor = math.sqrt(helper_floor * min(ap_floor, 30 * helper_floor))
    offloading_price = mean_floor * (1 + model.load * (1 + 0.3 * model.load))
    return min(local_price, offloading_price) if model.user.max_speed > 0 else offloading_price


@compiled
def _newton_price(price: float, shortfall: float, load_slope: float) -> float:
    """Take one Newton step in the log of the price, aimed a little past the price that makes up `shortfall`."""
    log_step = shortfall / (load_slope * price)
    overshoot = min(2 * abs(log_step) + _MIN_OVERSHOOT, _MAX_OVERSHOOT)
    log_step = min(max(log_step * (1 + overshoot), -_MAX_LOG_STEP), _MAX_LOG_STEP)
    # The fraction is the Pade approximation of exp(log_step), which is quicker to compute.
    return price * (2 + log_step) / (2 - log_step)


@compiled
def _bracket_price(
    model: ScaledModel, load: float, max_price: float, target_gap: float, tolerance: float
) -> tuple[BestResponse, BestResponse, float]:
    """Find the best responses just under and just over the price at which `load` is finished.

    Return the two, and the weight on the second at which their blend finishes `load`. The blend's energy is within the
    relative `target_gap` of the least. A blend of feasible allocations is feasible, so this also works where the load
    jumps past the target. If one response is the root, or falls short even at `max_price`, it is returned twice.
    """
    response = zero_response()
    low = response
    high = response  # Its price stays 0 until some response finishes the load.
    weight = 0.0
    price = min(_initial_price(model), max_price)
    if not (load > 0 and price > 0):
        return low, high, weight

    for step_count in range(_MAX_PRICE_STEPS):
        response = response_at(model, price, response, tolerance)
        shortfall = load - response.load
        if abs(shortfall) <= _LOAD_ROUNDING * load or (shortfall > 0 and price >= max_price):
            return response, response, 0.0
        if shortfall > 0:
            low = response
        else:
            high = response

        if high.price > 0:
            weight = (load - low.load) / (high.load - low.load)
            blend_energy = low.energy + weight * (high.energy - low.energy)
            # The least energy is convex in the load, and the price is its slope. That bounds the blend's excess.
            bracket_width = high.price - low.price
            max_excess_energy = weight * (high.load - load) * bracket_width
            if max_excess_energy <= target_gap * blend_energy or bracket_width <= ROUNDING * high.price:
                break

        price = min(_newton_price(price, shortfall, response.load_slope), max_price)
        is_bisection_due = step_count > _NEWTON_ONLY_STEPS and step_count % 2 == 0
        if high.price == 0:
            # There is no bracket yet. The price must rise, even if the step was lost in rounding.
            price = min(max(price, low.price * (1 + ROUNDING)), max_price)
        elif not low.price < price < high.price or is_bisection_due:
            price = math.sqrt(low.price) * math.sqrt(high.price) if low.price > 0 else high.price / _DESCENT_FACTOR
    return low, high, weight


@compiled
def _merge_slots(low_time: float, low_w: float, high_time: float, high_w: float) -> tuple[float, float]:
    """Return the length and the power of one slot that has the total time and the total energy of two slots."""
    time = low_time + high_time
    if time > 0:
        mean_w = (low_time * low_w + high_time * high_w) / time
        return time, min(mean_w, max(low_w, high_w))  # Rounding must not lift the mean over the power cap.
    return time, 0.0


@compiled
def _blend_plans(setting: BlockSetting, low: BestResponse, high: BestResponse, high_weight: float) -> BlockPlan:
    """Return the weighted mean of two responses, in SI units.

    The mean is taken of times, energies and bits, and not of powers, because the problem is convex in those.
    """
    low_weight = 1 - high_weight
    # The routes' slots and rates are per unit of the time after slot 1.
    low_time = low_weight * low.after_slot1
    high_time = high_weight * high.after_slot1

    slot1, p1 = _merge_slots(low_weight * low.slot1, low.helper.p1, high_weight * high.slot1, high.helper.p1)
    slot2, p2 = _merge_slots(low_time * low.ap.slot2, low.ap.p2, high_time * high.ap.slot2, high.ap.p2)
    slot3, p3 = _merge_slots(low_time * low.ap.slot3, low.ap.p3, high_time * high.ap.slot3, high.ap.p3)
    usable_s = setting.duration_s * SLOT_MARGIN
    slots_s = (slot1 * usable_s, slot2 * usable_s, slot3 * usable_s)

    bits_per_load = setting.duration_s * setting.bps_per_nat
    bits = (
        bits_per_load * (low_weight * low.user_load + high_weight * high.user_load),
        bits_per_load * (low_time * low.helper.speed + high_time * high.helper.speed),
        bits_per_load * (low_time * low.ap.rate + high_time * high.ap.rate),
    )
    return BlockPlan(slots_s, bits, (p1, p2, p3))


@compiled
def _blend_multipliers(low: BestResponse, high: BestResponse, high_weight: float) -> Multipliers:
    """Return the weighted mean of two responses' multipliers."""
    low_weight = 1 - high_weight
    lambda1 = low_weight * (low.price - low.helper.cpu_price) + high_weight * (high.price - high.helper.cpu_price)
    lambda2 = low_weight * low.ap.lambda2 + high_weight * high.ap.lambda2
    lambda3 = low_weight * low.ap.lambda3 + high_weight * high.ap.lambda3
    mu1 = low_weight * low.ap.time_price + high_weight * high.ap.time_price
    # Rounding must not lift mu2 over the late price, where the dual function is no bound.
    mu2 = min(low_weight * low.price + high_weight * high.price, high.price)
    return lambda1, lambda2, lambda3, mu1, mu2


@compiled
def search_rows(blocks: Array, system: Array, nodes: Nodes, late_prices: LatePrices, out: Array) -> int:
    """Solve each block, and write its answer into its row of `out`, in the columns that `solution` names.

    Return -1 if every answer is proved optimal. Otherwise stop at the first row that is not, and return its index.
    """
    for row in range(len(blocks)):
        setting = setting_at(blocks, row, system)
        late_price = price_at(late_prices, row)
        model = scaled_model(setting, nodes)
        max_price = late_price * setting.bps_per_nat

        # If no bit may be late and the task is too large, the cost is infinite and the plan finishes all that it can.
        max_load = capacity_load(model)
        is_feasible = model.load * (1 - TASK_ROUNDING_SHARE / 2) <= max_load
        must_finish = late_price == math.inf
        is_outage = must_finish and not is_feasible
        target_load = min(model.load, max_load) if must_finish or is_feasible else model.load

        target_gap = _FIRST_TARGET_GAP
        tolerance = _FIRST_TOLERANCE
        is_certified = False
        while not is_certified:
            if tolerance < _MIN_TOLERANCE:
                return row
            low, high, weight = _bracket_price(model, target_load, max_price, target_gap, tolerance)
            plan = _blend_plans(setting, low, high, weight)
            multipliers = _blend_multipliers(low, high, weight)
            lambda1, lambda2, lambda3, time_price, bit_price = multipliers

            result = execute_plan(setting, plan)
            penalty_j = late_price * result.late_bits if result.late_bits > 0 else 0.0  # This avoids inf * 0.
            cost_j = result.energy_j + penalty_j
            bound_j = max(dual_value(model, multipliers) * setting.duration_s, 0.0)
            # No float64 answer can be closer to the bound than the cost of a rounding error in the task's bits.
            rounding_j = TASK_ROUNDING_SHARE * bit_price * model.load * setting.duration_s
            is_certified = is_outage or abs(cost_j - bound_j) <= MAX_GAP / 2 * bound_j + rounding_j
            target_gap *= _TARGET_GAP_FACTOR
            tolerance *= _TOLERANCE_FACTOR

        store_plan(plan, out, row)
        out[row, LAMBDA1] = lambda1 / setting.bps_per_nat
        out[row, LAMBDA2] = lambda2 / setting.bps_per_nat
        out[row, LAMBDA3] = lambda3 / setting.bps_per_nat
        out[row, TIME_PRICE] = time_price
        out[row, BIT_PRICE] = bit_price / setting.bps_per_nat
        out[row, ENERGY] = math.inf if is_outage else result.energy_j
        out[row, LATE] = result.late_bits
        out[row, COST] = math.inf if is_outage else cost_j
        out[row, BOUND] = math.inf if is_outage else min(bound_j, cost_j)
        out[row, FEASIBLE] = is_feasible
    return -1


@compiled
def capacity_rows(blocks: Array, system: Array, nodes: Nodes, out: Array) -> None:
    """Write the most bits that each block can finish into `out [n]`."""
    for row in range(len(blocks)):
        setting = setting_at(blocks, row, system)
        max_load = capacity_load(scaled_model(setting, nodes))
        out[row] = max_load * setting.bps_per_nat * setting.duration_s
