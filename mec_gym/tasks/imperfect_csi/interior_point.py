"""Find the allocation of least expected cost by a primal-dual interior-point method.

The variables x are the nine of `quadrature`. The objective is the expected energy plus the late price times the load
that is dropped or expected to be lost, which is convex. The 13 constraints are linear: no load or energy is negative,
and the power caps, the CPUs' top speeds and the block's length are kept.

The method minimises the barrier function `cost - barrier_weight * sum(log(slacks))` by Newton steps with a line search,
and lowers the weight whenever x is near the minimum. The minima for all weights form the central path.

A link with little or no error puts a kink in the cost, which Newton's method cannot follow. So each link's spread,
which is its error's standard deviation over its estimate's amplitude, is held above a minimum that falls with the
barrier's weight. Units are those of `solvers.dual_function`.
"""

import math
from typing import NamedTuple

import numpy as np

from mec_gym.model.physics import setting_at
from mec_gym.solvers.dual_function import best_cpu
from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled
from mec_gym.support.elementary import square
from mec_gym.tasks.imperfect_csi.problem import (
    LINKS,
    LinkDistributions,
    LinkSlots,
    UncertainBlock,
    link_distributions,
    link_slots,
    uncertain_block,
    window_depth,
)
from mec_gym.tasks.imperfect_csi.quadrature import (
    AP_LOAD,
    DROPPED_LOAD,
    ENERGY1,
    ENERGY2,
    ENERGY3,
    HELPER_LOAD,
    TIME1,
    TIME2,
    TIME3,
    VARIABLES,
    ap_losses,
    helper_losses,
)
from mec_gym.tasks.imperfect_csi.rice import TABLE_SHAPE, tabulate_cdf

# An answer is a row. It holds the variables, then the multipliers of the task and of the block's time, the cost, the
# depth of the links' windows, and each slot's minimum spread.
BIT_PRICE, TIME_PRICE, COST, DEPTH, SPREAD1, SPREAD2, SPREAD3, ANSWER_WIDTH = range(VARIABLES, VARIABLES + 8)
TIMES = (TIME1, TIME2, TIME3)
ENERGIES = (ENERGY1, ENERGY2, ENERGY3)
_LOADS = (HELPER_LOAD, AP_LOAD, DROPPED_LOAD)

# These are the rows of the constraints. Each of the first three starts a group of three, for the loads or the slots.
_MIN_LOAD = 0
_MIN_ENERGY = 3
_MAX_POWER = 6
_MIN_USER_LOAD, _MAX_USER_LOAD, _MAX_HELPER_LOAD, _MAX_TIME, _CONSTRAINTS = range(9, 14)
# A constraint's constant term is in this column, and x has a 1 in this place.
_CONSTANT = VARIABLES

_MAX_EVALUATIONS = 1000
_MAX_LINE_TRIALS = 30
# At the last barrier weight, the method stops after more than this many steps that barely lower the barrier function.
_MAX_STALLED_STEPS = 8
# The first barrier weight is this share of the cost of local computing, and each later one this share of the last.
_INITIAL_WEIGHT_SHARE = 0.05
_WEIGHT_REDUCTION = 0.1
_INITIAL_SPREAD = 0.05
# A step goes at most this share of the way to the boundary of the feasible set.
_BOUNDARY_SHARE = 0.95


class _LinearConstraints(NamedTuple):
    """The constraints `matrix @ x > 0`, and the method's current values for each.

    Attributes:
        slacks: `matrix @ x`.
        multipliers: the estimates of the Lagrange multipliers.
        slack_rates: how fast the slacks change along the current Newton step.
    """

    matrix: Array
    slacks: Array
    multipliers: Array
    slack_rates: Array


class _LinePoint(NamedTuple):
    """The barrier function's value and slope after this length of the current Newton step."""

    length: float
    value: float
    slope: float


@compiled
def slots_at(distributions: LinkDistributions, x: Array) -> LinkSlots:
    """Return each link's slot under the variables x."""
    times = (x[TIME1], x[TIME2], x[TIME3])
    powers_w = (x[ENERGY1] / x[TIME1], x[ENERGY2] / x[TIME2], x[ENERGY3] / x[TIME3])
    return link_slots(distributions, times, powers_w)


@compiled
def _useful_top_speeds(block: UncertainBlock) -> tuple[float, float]:
    """Return the user's and the helper's top speed, or the lower one at which a bit costs its late price."""
    user_speed, _ = best_cpu(block.model.user, block.late_price)
    helper_speed, _ = best_cpu(block.model.helper, block.late_price)
    if helper_speed == 0:
        # The feasible set needs an interior. An absent helper's link carries nothing, so its load goes to 0 anyway.
        helper_speed = block.model.load
    return user_speed, helper_speed


@compiled
def power_cap_w(block: UncertainBlock, slot: int) -> float:
    """Return the power cap of the sender in the slot with this index, from 0 to 2. The helper sends in the last."""
    return block.model.link1.cap_w if slot == 2 else block.model.link0.cap_w


@compiled
def _constraints_of(block: UncertainBlock) -> _LinearConstraints:
    model = block.model
    user_speed, helper_speed = _useful_top_speeds(block)
    matrix = np.zeros((_CONSTRAINTS, VARIABLES + 1))

    # 0 < energy < cap * time in each slot.
    for slot in range(3):
        matrix[_MIN_ENERGY + slot, ENERGIES[slot]] = 1.0
        matrix[_MAX_POWER + slot, ENERGIES[slot]] = -1.0
        matrix[_MAX_POWER + slot, TIMES[slot]] = power_cap_w(block, slot)

    # The three loads are positive, and what they leave to the user is between 0 and its top speed.
    for index in range(3):
        matrix[_MIN_LOAD + index, _LOADS[index]] = 1.0
        matrix[_MIN_USER_LOAD, _LOADS[index]] = -1.0
        matrix[_MAX_USER_LOAD, _LOADS[index]] = 1.0
    matrix[_MIN_USER_LOAD, _CONSTANT] = model.load
    matrix[_MAX_USER_LOAD, _CONSTANT] = user_speed - model.load

    # helper_load < helper_speed * (1 - time1).
    matrix[_MAX_HELPER_LOAD, _CONSTANT] = helper_speed
    matrix[_MAX_HELPER_LOAD, TIME1] = -helper_speed
    matrix[_MAX_HELPER_LOAD, HELPER_LOAD] = -1.0

    # The three slots and the server's work fit in the block.
    matrix[_MAX_TIME, _CONSTANT] = 1.0
    matrix[_MAX_TIME, AP_LOAD] = -model.server_time
    for slot in range(3):
        matrix[_MAX_TIME, TIMES[slot]] = -1.0
    return _LinearConstraints(matrix, np.empty(_CONSTRAINTS), np.empty(_CONSTRAINTS), np.zeros(_CONSTRAINTS))


@compiled
def _local_cost(block: UncertainBlock) -> float:
    """Return the least cost without offloading."""
    user_speed, _ = _useful_top_speeds(block)
    user_load = min(block.model.load, user_speed)
    energy = block.model.user.power_coefficient * user_load * user_load * user_load
    return energy + block.late_price * (block.model.load - user_load)


@compiled
def _initial_point(block: UncertainBlock, local_cost: float) -> Array:
    """Return a point strictly inside the constraints, which offloads little and costs about as much as `local_cost`."""
    user_speed, helper_speed = _useful_top_speeds(block)
    x = np.empty(VARIABLES + 1)
    for slot in range(3):
        x[TIMES[slot]] = 0.27
        x[ENERGIES[slot]] = min(0.15 * power_cap_w(block, slot), 0.1 * local_cost)

    small_load = 0.1 * local_cost / block.late_price
    x[HELPER_LOAD] = min(small_load, 0.3 * helper_speed)
    x[AP_LOAD] = min(small_load, 0.1 / block.model.server_time)
    x[DROPPED_LOAD] = max(small_load, block.model.load - 0.9 * user_speed - x[HELPER_LOAD] - x[AP_LOAD])
    x[_CONSTANT] = 1.0
    return x


@compiled
def _expected_cost(
    block: UncertainBlock,
    distributions: LinkDistributions,
    tables: Array,
    x: Array,
    resolution: float,
    gradient: Array,
    hessian: Array,
) -> float:
    """Return the expected cost at x. Write its `gradient`, and the lower triangle of its `hessian`."""
    late_price = block.late_price
    user_cubic = block.model.user.power_coefficient
    helper_cubic = block.model.helper.power_coefficient / square(1 - x[TIME1])
    helper_load = x[HELPER_LOAD]
    user_load = block.model.load - helper_load - x[AP_LOAD] - x[DROPPED_LOAD]

    # First come the derivatives of the terms that are certain: the slots' energy, the user's CPU and the dropped load.
    hessian.fill(0.0)
    for index in range(3):
        gradient[TIMES[index]] = 0.0
        gradient[ENERGIES[index]] = 1.0
        gradient[_LOADS[index]] = -3 * user_cubic * user_load * user_load
        for other in range(index + 1):
            hessian[_LOADS[index], _LOADS[other]] = 6 * user_cubic * user_load
    gradient[DROPPED_LOAD] += late_price

    to_helper, decoding, direct, relay = slots_at(distributions, x)
    lost_load, saved_energy = helper_losses(
        to_helper, tables, helper_load, helper_cubic, late_price, resolution, gradient, hessian
    )
    lost_load += ap_losses(decoding, direct, relay, tables, x[AP_LOAD], late_price, resolution, gradient, hessian)

    user_energy = user_cubic * user_load * user_load * user_load
    computing_energy = user_energy + helper_cubic * helper_load * square(helper_load) - saved_energy
    return x[ENERGY1] + x[ENERGY2] + x[ENERGY3] + computing_energy + late_price * (lost_load + x[DROPPED_LOAD])


@compiled
def _row_dot(matrix: Array, row: int, vector: Array) -> float:
    """Return the product of a row with `vector`. A step has no constant entry, so it leaves out the last column."""
    total = 0.0
    for column in range(len(vector)):
        total += matrix[row, column] * vector[column]
    return total


@compiled
def _barrier_and_slope(
    constraints: _LinearConstraints, x: Array, gradient: Array, step: Array, barrier_weight: float
) -> tuple[float, float]:
    """Update the slacks. Return `-sum(log(slacks))`, and the slope of the whole barrier function along `step`."""
    matrix, slacks, _, slack_rates = constraints
    barrier = 0.0
    slope = 0.0
    for row in range(_CONSTRAINTS):
        slacks[row] = _row_dot(matrix, row, x)
        barrier -= math.log(slacks[row])
        slope -= barrier_weight * slack_rates[row] / slacks[row]
    for column in range(VARIABLES):
        slope += gradient[column] * step[column]
    return barrier, slope


@compiled
def _cholesky_solve(matrix: Array, vector: Array) -> float:
    """Solve `matrix @ solution = vector` by Cholesky factorisation, and return `vector @ solution`.

    The factor overwrites the lower triangle of `matrix`, and the solution overwrites `vector`.
    """
    # The factorisation and the forward substitution share one pass.
    product = 0.0
    for row in range(VARIABLES):
        for column in range(row + 1):
            value = matrix[row, column]
            for inner in range(column):
                value -= matrix[row, inner] * matrix[column, inner]
            if column < row:
                matrix[row, column] = value / matrix[column, column]
                vector[row] -= matrix[row, column] * vector[column]
            else:
                # The floor keeps the pivot positive where rounding has cancelled it.
                matrix[row, row] = math.sqrt(max(value, 1e-15 * matrix[row, row]))
        vector[row] /= matrix[row, row]
        product += square(vector[row])

    for row in range(VARIABLES - 1, -1, -1):
        for inner in range(row + 1, VARIABLES):
            vector[row] -= matrix[inner, row] * vector[inner]
        vector[row] /= matrix[row, row]
    return product


@compiled
def _newton_step(
    gradient: Array, hessian: Array, constraints: _LinearConstraints, barrier_weight: float, step: Array
) -> float:
    """Write the primal-dual Newton step into `step`, and overwrite `hessian`.

    Return the decrement, `-gradient @ step` of the barrier function. It is the square of the usual Newton decrement.
    """
    matrix, slacks, multipliers, _ = constraints
    for column in range(VARIABLES):
        step[column] = -gradient[column]
        for row in range(_CONSTRAINTS):
            if matrix[row, column] != 0:
                step[column] += barrier_weight * matrix[row, column] / slacks[row]
                curvature = multipliers[row] / slacks[row] * matrix[row, column]
                for other in range(column + 1):
                    hessian[column, other] += curvature * matrix[row, other]
    return _cholesky_solve(hessian, step)


@compiled
def _update_multipliers(constraints: _LinearConstraints, step: Array, barrier_weight: float) -> float:
    """Update the slack rates and the multipliers for a new step. Return its longest feasible length, up to 1."""
    matrix, slacks, multipliers, slack_rates = constraints
    length = 1.0
    for row in range(_CONSTRAINTS):
        slack_rates[row] = _row_dot(matrix, row, step)
        newton_multiplier = (barrier_weight - multipliers[row] * slack_rates[row]) / slacks[row]
        multipliers[row] = max(newton_multiplier, 0.05 * multipliers[row])  # A multiplier must stay positive.
        if slack_rates[row] < 0:
            length = min(length, -_BOUNDARY_SHARE * slacks[row] / slack_rates[row])
    return length


@compiled
def _move(x: Array, step: Array, length: float) -> None:
    for column in range(VARIABLES):
        x[column] += length * step[column]


@compiled
def _is_too_long(start: _LinePoint, trial: _LinePoint, barrier_weight: float) -> bool:
    """Return whether the trial has passed the line's minimum without a sufficient decrease by Armijo's rule."""
    decrement = -start.slope
    # Near the central path, the quadrature's error hides the decrease in value. The slope can still be trusted.
    max_slope = 0.5 * decrement if decrement < barrier_weight else 0.0
    has_decreased = trial.value < start.value - 0.05 * trial.length * decrement
    return not (trial.slope <= max_slope or has_decreased)


@compiled
def _next_length(short: _LinePoint, long: _LinePoint, trial_count: int) -> float:
    """Return the length at which the tangents at the bracket's two ends meet, which is exact if there is a kink."""
    span = long.length - short.length
    share = (long.slope + (short.value - long.value) / span) / (long.slope - short.slope)
    if not 0 < share < 1:
        share = 0.5
    # The trial keeps clear of both ends, and every third one stays in the nearer half, so that the bracket shrinks.
    max_share = 0.5 if trial_count % 3 == 0 else 0.9
    return short.length + span * min(max(share, 0.02), max_share)


@compiled
def _is_centred(decrement: float, barrier_weight: float, effort: float) -> bool:
    """Return whether x is near enough to the central path for the barrier's weight to be lowered."""
    return decrement < (1.0 if effort == 1 else 0.05) * barrier_weight


@compiled
def _has_converged(decrement: float, barrier_weight: float, effort: float) -> bool:
    """Return whether x is near enough to the central path to stop, once the barrier has its last weight."""
    return decrement < (1e-4 if effort == 1 else 1e-9) * barrier_weight


@compiled
def _lower_spreads(min_spreads: Array, x: Array, multipliers: Array, barrier_weight: float, cost: float) -> bool:
    """Move each slot's minimum spread towards the one that costs about as much as the barrier, by at most a decade.

    Return whether all have reached it. The spread of an unused link falls too, or it might never be found worth using.
    """
    all_reached = True
    for slot in range(3):
        energy_value = x[ENERGIES[slot]] * (1 + multipliers[_MAX_POWER + slot])
        target = min(2 * barrier_weight / energy_value, math.sqrt(barrier_weight / cost))
        min_spreads[slot] = min(min_spreads[slot], max(target, 0.1 * min_spreads[slot]))
        if not min_spreads[slot] <= target:
            all_reached = False
    return all_reached


@compiled
def _write_answer(
    block: UncertainBlock,
    constraints: _LinearConstraints,
    x: Array,
    cost: float,
    depth: float,
    min_spreads: Array,
    answer: Array,
) -> None:
    for column in range(VARIABLES):
        answer[column] = x[column]
    user_load = constraints.slacks[_MIN_USER_LOAD]
    user_marginal_cost = 3 * block.model.user.power_coefficient * square(user_load)
    answer[BIT_PRICE] = user_marginal_cost + constraints.multipliers[_MAX_USER_LOAD]
    answer[TIME_PRICE] = constraints.multipliers[_MAX_TIME]
    answer[COST] = cost
    answer[DEPTH] = depth
    answer[SPREAD1] = min_spreads[0]
    answer[SPREAD2] = min_spreads[1]
    answer[SPREAD3] = min_spreads[2]


@compiled
def _minimise(block: UncertainBlock, tolerance: float, effort: float, answer: Array) -> None:
    """Solve one block, and write its row of answers.

    Each pass of the loop evaluates the cost once, either at a trial of the line search or at the start of a new step.
    Separate loops would each inline the quadrature, which is slow to compile.
    """
    constraints = _constraints_of(block)
    cost = _local_cost(block)
    x = _initial_point(block, cost)
    barrier_weight = _INITIAL_WEIGHT_SHARE * cost
    for row in range(_CONSTRAINTS):
        constraints.multipliers[row] = barrier_weight / _row_dot(constraints.matrix, row, x)
    is_last_weight = False
    stalled_steps = 0

    depth = window_depth(block, 0.1 * cost)
    min_spreads = np.full(3, _INITIAL_SPREAD)
    distributions = link_distributions(block, depth, (min_spreads[0], min_spreads[1], min_spreads[2]))
    tabulated = distributions
    tables = np.empty((LINKS, *TABLE_SHAPE))
    gradient = np.empty(VARIABLES)
    hessian = np.empty((VARIABLES, VARIABLES))

    # A line search runs from `start` while `length` is above 0. Once `long` has a length, the line's minimum lies
    # between `short` and `long`.
    step = np.zeros(VARIABLES)
    length = 0.0
    start = _LinePoint(0.0, 0.0, 0.0)
    short = start
    long = start
    trial_count = 0

    for evaluation in range(int(_MAX_EVALUATIONS * effort)):
        for link in range(LINKS):
            if evaluation == 0 or distributions[link] != tabulated[link]:
                tabulate_cdf(distributions[link], tables, link)
        tabulated = distributions
        # A coarser quadrature is enough while the barrier is still large.
        resolution = effort if barrier_weight < 1e-4 * cost else 0.6 * effort
        cost = _expected_cost(block, distributions, tables, x, resolution, gradient, hessian)
        barrier, slope = _barrier_and_slope(constraints, x, gradient, step, barrier_weight)

        if length > 0:
            # Go on with the line search, unless this trial is acceptable.
            trial = _LinePoint(length, cost + barrier_weight * barrier, slope)
            trial_count += 1
            decrement = -start.slope
            too_long = _is_too_long(start, trial, barrier_weight)
            too_short = long.length > 0 and slope < -0.7 * decrement
            if trial_count < _MAX_LINE_TRIALS and (too_long or too_short):
                if too_long:
                    long = trial
                else:
                    short = trial
                length = _next_length(short, long, trial_count)
                _move(x, step, length - trial.length)
                continue

            # The step is taken. Near the central path, either stop or lower the barrier's weight.
            if is_last_weight:
                if decrement < 1e-2 * barrier_weight:
                    stalled_steps += 1
                if _has_converged(decrement, barrier_weight, effort) or stalled_steps > _MAX_STALLED_STEPS:
                    break
            elif _is_centred(decrement, barrier_weight, effort):
                is_last_weight = _WEIGHT_REDUCTION * barrier_weight <= tolerance * cost
                barrier_weight = max(_WEIGHT_REDUCTION * barrier_weight, tolerance * cost)
                spreads_are_final = _lower_spreads(min_spreads, x, constraints.multipliers, barrier_weight, cost)
                if depth < window_depth(block, cost):
                    depth = window_depth(block, 1e-3 * cost)  # This leaves room for the cost to fall further.
                distributions = link_distributions(block, depth, (min_spreads[0], min_spreads[1], min_spreads[2]))
                if distributions != tabulated:
                    # The cost function has changed, so it is evaluated again before the next step.
                    is_last_weight = is_last_weight and spreads_are_final
                    length = 0.0
                    continue

        # Start the next Newton step.
        decrement = _newton_step(gradient, hessian, constraints, barrier_weight, step)
        if not decrement > 0:
            break
        length = _update_multipliers(constraints, step, barrier_weight)
        _move(x, step, length)
        start = _LinePoint(0.0, cost + barrier_weight * barrier, -decrement)
        short = start
        long = start
        trial_count = 0

    _write_answer(block, constraints, x, cost, depth, min_spreads, answer)


@compiled
def minimise_rows(
    blocks: Array, errors: Array, system: Array, late_price: float, tolerance: float, effort: float, answers: Array
) -> None:
    """Fill `answers [n, ANSWER_WIDTH]`. `errors` are the blocks with their error gains in place of their gains.

    The method follows the central path until the barrier's weight is `tolerance` times the cost. An `effort` above 1
    refines the quadrature, allows more evaluations, and keeps closer to the path.
    """
    for row in range(len(blocks)):
        block = uncertain_block(setting_at(blocks, row, system), setting_at(errors, row, system), late_price)
        _minimise(block, tolerance, effort, answers[row])
