"""The cheapest powers for a given time split and bit partition."""

from mec_gym.model.physics import AP, HELPER, Setting, Triple, finishable_bits, nats
from mec_gym.support.compiling import compiled
from mec_gym.support.elementary import expm1, log


@compiled
def _power_w(load_nat_s: float, slot_s: float, snr: float, cap_w: float) -> float:
    """Invert the rate. A link that can carry nothing gets no power."""
    if load_nat_s <= 0 or slot_s <= 0 or snr <= 0:
        return 0.0
    return min(expm1(load_nat_s / slot_s) / snr, cap_w)


@compiled
def minimal_powers(s: Setting, slots_s: Triple, bits: Triple) -> Triple:
    """The least transmit energy that delivers the bits, or as many of them as can be finished at full power."""
    tau1, tau2, tau3 = slots_s
    user_cap_w, helper_cap_w = s.user.max_power_w, s.helper.max_power_w
    limit = finishable_bits(s, slots_s, (user_cap_w, user_cap_w, helper_cap_w))
    p1 = _power_w(min(bits[HELPER], limit[HELPER]) / s.bps_per_nat, tau1, s.snr_user_helper, user_cap_w)
    load = min(bits[AP], limit[AP]) / s.bps_per_nat

    # Slots 2 and 3 share the AP's bits by water-filling, within what the caps and the helper's decoding allow.
    direct = load
    if load > 0 and tau3 > 0 and s.snr_helper_ap > 0 and s.snr_user_ap > 0:
        level = (load - tau3 * log(min(max(s.snr_helper_ap / s.snr_user_ap, 1e-300), 1e300))) / (tau2 + tau3)
        direct = min(max(tau2 * level, load - tau3 * nats(helper_cap_w * s.snr_helper_ap)), load)
    p2 = max(_power_w(direct, tau2, s.snr_user_ap, user_cap_w), _power_w(load, tau2, s.snr_user_helper, user_cap_w))
    return p1, p2, _power_w(load - tau2 * nats(p2 * s.snr_user_ap), tau3, s.snr_helper_ap, helper_cap_w)
