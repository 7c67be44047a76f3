"""Partition one job's bits between user, helper and AP at the least cost, when the prices of the links are given.

A job is some bits and the nodes that may compute them: a user's whole task, or the part that an agent gave one node.
By the KKT conditions, every node that computes and is below its top speed has the same marginal cost. That gives the
partition in closed form.

Units are those of `solvers.dual_function`, in which a CPU at speed `v` draws `power_coefficient * v**3`, so that its
marginal cost is `3 * power_coefficient * v**2`. `phase2_length` is the share of the block after phase 1, in which the
helpers compute.
"""

import math
from typing import NamedTuple

from mec_gym.model.physics import AP, TASK_ROUNDING_SHARE
from mec_gym.solvers.dual_function import ScaledModel, best_cpu
from mec_gym.support.compiling import compiled
from mec_gym.support.elementary import square

# A job is computed by USER, HELPER or AP, which are also the actions of a binary choice, or by all three.
ANY_NODE = AP + 1
# A remainder under this share of the load is rounding error.
_NEGLIGIBLE_SHARE = TASK_ROUNDING_SHARE / 10


class BitPartition(NamedTuple):
    """The cheapest partition of a job.

    Attributes:
        user_load: the load that the user computes.
        helper_speed: the speed at which the helper computes throughout phase 2.
        remaining_load: the load that neither computes. It goes to the AP or is late.
        helper_cpu_price: the marginal cost of the helper's CPU, including the multiplier of its speed limit.
    """

    user_load: float
    helper_speed: float
    remaining_load: float
    helper_cpu_price: float


@compiled
def max_bit_price(job: ScaledModel, late_price: float) -> float:
    """Return an upper bound on the job's marginal cost.

    No bit costs more than the late price, or more than the last bit costs a user that can compute the whole job.
    """
    if job.load <= job.user.max_speed:
        return min(late_price, 3 * job.user.power_coefficient * square(job.load))
    return late_price


@compiled
def max_helper_speed(job: ScaledModel, link_price: float, max_price: float) -> float:
    """Return the helper's speed at which its marginal cost, that of the link included, reaches `max_price`."""
    speed, _ = best_cpu(job.helper, max_price - link_price)
    return speed


@compiled
def best_helper_speed(
    job: ScaledModel, link_price: float, max_speed: float, phase2_length: float
) -> tuple[float, float]:
    """Return the helper's best speed up to `max_speed`, and its load's derivative with respect to `phase2_length`.

    Let L be the load and t the length of phase 2, and let a and b be `3 * power_coefficient` of the user and of the
    helper. Their marginal costs are equal at the speed v that solves `a (L - t v)^2 = link_price + b v^2`.
    """
    a = 3 * job.user.power_coefficient
    b = 3 * job.helper.power_coefficient

    # The helper takes at least the load that exceeds the user's top speed.
    speed = max(job.load - job.user.max_speed, 0.0) / phase2_length
    load_derivative = 0.0

    first_bit_saving = a * square(job.load) - link_price
    if job.user.max_speed > 0 and first_bit_saving > 0:
        root = math.sqrt(b * first_bit_saving + link_price * a * square(phase2_length))
        balanced_speed = first_bit_saving / (a * job.load * phase2_length + root)
        if balanced_speed > speed:
            speed = balanced_speed
            user_load = max(job.load - phase2_length * speed, 0.0)
            load_derivative = b * square(speed) / (a * user_load * phase2_length + b * speed)

    if speed < max_speed:
        return speed, load_derivative
    return max_speed, max_speed


@compiled
def partition_bits(
    job: ScaledModel, link_price: float, max_price: float, max_speed: float, phase2_length: float
) -> BitPartition:
    """Return the cheapest partition of the job.

    `link_price` is the cost of sending a bit to the helper, and `max_price` that of a bit which neither the user nor
    the helper computes. The helper runs no faster than `max_speed`, which is at most its `max_helper_speed`.
    """
    helper_speed = 0.0
    if max_speed > 0:
        helper_speed, _ = best_helper_speed(job, link_price, max_speed, phase2_length)
    load_without_helper = max(job.load - phase2_length * helper_speed, 0.0)
    max_user_load, _ = best_cpu(job.user, max_price)
    user_load = min(load_without_helper, max_user_load)
    remaining_load = load_without_helper - user_load

    helper_cpu_price = 3 * job.helper.power_coefficient * square(helper_speed)
    if helper_speed == job.helper.max_speed and helper_speed > 0:
        # At its top speed, the CPU's price is what the next bit costs elsewhere, less the cost of the link.
        next_bit_price = max_price if remaining_load > 0 else 3 * job.user.power_coefficient * square(user_load)
        helper_cpu_price = max(helper_cpu_price, next_bit_price - link_price)

    if not remaining_load > _NEGLIGIBLE_SHARE * job.load:
        remaining_load = 0.0
    return BitPartition(user_load, helper_speed, remaining_load, helper_cpu_price)


@compiled
def job_dual_value(job: ScaledModel, price: float) -> float:
    """Return the job's term of the dual function: its least cost if every bit that the user leaves costs `price`."""
    _, user_surplus = best_cpu(job.user, price)
    return price * job.load - user_surplus
