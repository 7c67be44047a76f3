"""The Lagrange dual function of one block's problem, in closed form and in scaled units.

The docstring of `mec_gym.solvers` states the problem and its multipliers. A multiplier is a price, of a bit or of time.
At given prices, the Lagrangian separates into one term for each link and each CPU. Each of them maximises its
*surplus*, `price * rate - power`, which is the value of its work minus the energy, per unit of time.

The scaled units remove the constants from the formulas:

- Time is a share of the block, so energies are average powers in watts.
- An amount of data is a *load*, in nat/s/Hz over the whole block. So a link's rate is `log(1 + g P)`, where `g` is its
  SNR at one watt and `P` is its power. A CPU's speed is in the same unit.
- The price of a bit is then in watts too, and is a link's water-filling level.

Links carry the paper's indices: 01 is from user to helper, 0 from user to AP, and 1 from helper to AP.
"""

import math
from typing import NamedTuple, TypeAlias

from mec_gym.model.physics import AP, HELPER, USER, BlockSetting, computing_j
from mec_gym.solvers.solution import Nodes
from mec_gym.support.compiling import compiled
from mec_gym.support.elementary import serial_log1p as nats

# The multipliers lambda1, lambda2, lambda3, mu1 and mu2.
Multipliers: TypeAlias = tuple[float, float, float, float, float]

# A link whose SNR at full power is lower than this is treated as absent, which keeps its price from overflowing.
_MIN_USABLE_SNR = 1e-30
# A difference of two prices may be wrong by this share of the larger one.
_PRICE_ROUNDING = 1e-15


class Link(NamedTuple):
    """A radio link.

    Attributes:
        snr: the SNR at one watt.
        floor: `1 / snr`, the floor in water-filling. At a lower price the link sends nothing.
        cap_w: the highest transmit power.
    """

    snr: float
    floor: float
    cap_w: float


class Cpu(NamedTuple):
    """A CPU whose speed can be scaled.

    Attributes:
        power_coefficient: its power in watts is this times the cube of its speed.
        speed_per_sqrt_price: `1 / sqrt(3 * power_coefficient)`. The best speed at a price is this times `sqrt(price)`,
            up to the highest speed.
        max_speed: the highest speed. It is 0 for a node that may not compute.
    """

    power_coefficient: float
    speed_per_sqrt_price: float
    max_speed: float


class ScaledModel(NamedTuple):
    """One block on one system, in scaled units.

    Attributes:
        load: the size of the task.
        server_time: the share of the block that the AP's server needs for one unit of load.
    """

    load: float
    link01: Link
    link0: Link
    link1: Link
    user: Cpu
    helper: Cpu
    server_time: float


@compiled
def _make_link(snr: float, cap_w: float) -> Link:
    if snr * cap_w > _MIN_USABLE_SNR:
        return Link(snr, 1 / snr, cap_w)
    return Link(0.0, math.inf, cap_w)


@compiled
def scaled_model(setting: BlockSetting, nodes: Nodes) -> ScaledModel:
    """Convert a block to scaled units.

    If the user or the helper may not compute, its highest speed is 0. If the AP may not, its links have an SNR of 0.
    """
    unit_bps = setting.bps_per_nat
    user_coefficient = computing_j(setting.user, unit_bps, 1.0)
    helper_coefficient = computing_j(setting.helper, unit_bps, 1.0)
    user_max_speed = setting.user.max_bps / unit_bps if nodes[USER] else 0.0
    helper_max_speed = setting.helper.max_bps / unit_bps if nodes[HELPER] else 0.0
    snr_user_ap = setting.snr_user_ap if nodes[AP] else 0.0
    snr_helper_ap = setting.snr_helper_ap if nodes[AP] else 0.0
    return ScaledModel(
        load=setting.task_bits / (unit_bps * setting.duration_s),
        link01=_make_link(setting.snr_user_helper, setting.user.max_power_w),
        link0=_make_link(snr_user_ap, setting.user.max_power_w),
        link1=_make_link(snr_helper_ap, setting.helper.max_power_w),
        user=Cpu(user_coefficient, math.sqrt(1 / (3 * user_coefficient)), user_max_speed),
        helper=Cpu(helper_coefficient, math.sqrt(1 / (3 * helper_coefficient)), helper_max_speed),
        server_time=unit_bps / setting.ap_bps,
    )


@compiled
def best_link(link: Link, price: float) -> tuple[float, float, float]:
    """Maximise a link's surplus `price * rate - power` by water-filling. Return the power, the rate and the surplus."""
    power_w = min(max(price - link.floor, 0.0), link.cap_w)
    rate = nats(power_w * link.snr)
    return power_w, rate, price * rate - power_w


@compiled
def best_cpu(cpu: Cpu, price: float) -> tuple[float, float]:
    """Maximise a CPU's surplus `price * speed - power`, as in (34) and (42). Return the speed and the surplus."""
    uncapped_speed = math.sqrt(max(price, 0.0)) * cpu.speed_per_sqrt_price
    speed = min(uncapped_speed, cpu.max_speed)
    return speed, speed * (price - cpu.power_coefficient * speed * speed)


@compiled
def best_broadcast(model: ScaledModel, ap_price: float, decode_price: float) -> tuple[float, float, float, float]:
    """Maximise the surplus of slot 2, which both the AP and the helper receive (Lemma III.2).

    The surplus is `ap_price * r0 + decode_price * r01 - P`. Its derivative by the power `P` is zero at the positive
    root of `u P^2 + v P - slope_at_zero`. Return the power, the rates `r0` and `r01`, and the surplus.
    """
    g0 = model.link0.snr
    g01 = model.link01.snr
    slope_at_zero = ap_price * g0 + decode_price * g01 - 1
    if slope_at_zero <= 0:
        return 0.0, 0.0, 0.0, 0.0

    u = g0 * g01
    v = g0 + g01 - (ap_price + decode_price) * u
    sqrt_discriminant = math.sqrt(v * v + 4 * u * slope_at_zero)
    # Of the two forms of the root, use the one that subtracts no nearly equal numbers.
    uncapped_w = 2 * slope_at_zero / (v + sqrt_discriminant) if v > 0 else (sqrt_discriminant - v) / (2 * u)
    power_w = min(uncapped_w, model.link0.cap_w)

    r0 = nats(power_w * g0)
    r01 = nats(power_w * g01)
    return power_w, r0, r01, ap_price * r0 + decode_price * r01 - power_w


@compiled
def dual_value(model: ScaledModel, multipliers: Multipliers) -> float:
    """Return the dual function (24). It is a lower bound on the cost if `mu2` is at most the late price."""
    lambda1, lambda2, lambda3, mu1, mu2 = multipliers
    # With a fast helper, the rounding error of mu2 - lambda1 could be worth more than a tiny task's cost. So that price
    # is lowered by the error. The helper never takes more than the load, so subtracting `rounding * load` below keeps
    # the bound valid.
    rounding = _PRICE_ROUNDING * mu2

    # The Lagrangian is linear in each slot, so a slot takes either the whole block or none of it. In the case of
    # slot 1, the helper's CPU has the time otherwise.
    _, user_surplus = best_cpu(model.user, mu2)
    _, helper_cpu_surplus = best_cpu(model.helper, mu2 - lambda1 - rounding)
    _, _, slot1_surplus = best_link(model.link01, lambda1)
    _, _, _, slot2_surplus = best_broadcast(model, lambda2, lambda3)
    _, _, slot3_surplus = best_link(model.link1, lambda2)
    helper_term = max(helper_cpu_surplus, slot1_surplus - mu1)
    broadcast_term = max(slot2_surplus - mu1, 0.0)
    relay_term = max(slot3_surplus - mu1, 0.0)
    server_term = max(mu2 - lambda2 - lambda3 - mu1 * model.server_time, 0.0) * model.load

    task_value = (mu2 - rounding) * model.load
    return task_value - mu1 - user_surplus - helper_term - broadcast_term - relay_term - server_term


@compiled
def capacity_load(model: ScaledModel) -> float:
    """Return the largest load that can be finished, at full power and at the highest speeds.

    This is the closed-form solution of the linear program (22), with its equalities relaxed to inequalities.
    """
    r01 = nats(model.link01.cap_w * model.link01.snr)
    if r01 == 0:
        return model.user.max_speed
    r0 = nats(model.link0.cap_w * model.link0.snr)
    r1 = nats(model.link1.cap_w * model.link1.snr)

    # Relaying helps only if both of the helper's links are faster than the direct link.
    relaying_helps = min(r01, r1) > r0
    radio_rate = r01 * r1 / (r1 + r01 - r0) if relaying_helps else min(r0, r01)
    ap_rate = radio_rate / (1 + model.server_time * radio_rate)

    # Slot 1 moves bits at least as fast as the route to the AP, so it lasts until the helper's CPU is fully used.
    offloaded = r01 * (model.helper.max_speed + ap_rate) / (model.helper.max_speed + r01)
    return model.user.max_speed + offloaded
