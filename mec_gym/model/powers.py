"""Finds the transmit powers with the least energy for given slots and a given split of the bits, in closed form."""

from mec_gym.model.physics import AP, HELPER, BlockSetting, Triple, finishable_bits, nats
from mec_gym.support.compiling import compiled
from mec_gym.support.elementary import expm1, log

# The ratio of two SNRs is clipped to this range, in which `log` is valid.
_MIN_SNR_RATIO = 1e-300
_MAX_SNR_RATIO = 1e300


@compiled
def _required_power_w(nats_per_hz: float, slot_s: float, snr: float, cap_w: float) -> float:
    """Solve `slot_s * log(1 + snr * power) = nats_per_hz` for the power, up to `cap_w`.

    A link that has nothing to carry, or that can carry nothing, gets no power.
    """
    if nats_per_hz <= 0 or slot_s <= 0 or snr <= 0:
        return 0.0
    return min(expm1(nats_per_hz / slot_s) / snr, cap_w)


@compiled
def minimal_powers(setting: BlockSetting, slots_s: Triple, bits: Triple) -> Triple:
    """Return the powers `p1`, `p2`, `p3` that deliver the helper's and the AP's bits with the least transmit energy.

    A node's bits are first reduced to what it could finish at full power. Then `p1` inverts the rate of slot 1. For
    the AP's data `l`, in nats per hertz, slots 2 and 3 solve

        minimise    tau2 p2 + tau3 p3
        subject to  tau2 log(1 + g0 p2) + tau3 log(1 + g1 p3) >= l    (the AP combines both slots)
                    tau2 log(1 + g01 p2) >= l                         (the helper decodes slot 2)

    within the power caps, by water-filling over the two slots. Here `g01`, `g0` and `g1` are the SNRs at one watt of
    the links from user to helper, user to AP, and helper to AP.
    """
    tau1, tau2, tau3 = slots_s
    g01 = setting.snr_user_helper
    g0 = setting.snr_user_ap
    g1 = setting.snr_helper_ap
    user_cap_w = setting.user.max_power_w
    helper_cap_w = setting.helper.max_power_w

    limits = finishable_bits(setting, slots_s, (user_cap_w, user_cap_w, helper_cap_w))
    helper_nats_per_hz = min(bits[HELPER], limits[HELPER]) / setting.bps_per_nat
    p1 = _required_power_w(helper_nats_per_hz, tau1, g01, user_cap_w)
    ap_nats_per_hz = min(bits[AP], limits[AP]) / setting.bps_per_nat

    # Find the part of the AP's data that it should receive directly, in slot 2.
    direct_nats_per_hz = ap_nats_per_hz
    if ap_nats_per_hz > 0 and tau3 > 0 and g1 > 0 and g0 > 0:
        # At a common water level, the spectral efficiency of slot 3 exceeds that of slot 2 by log(g1 / g0).
        snr_ratio = min(max(g1 / g0, _MIN_SNR_RATIO), _MAX_SNR_RATIO)
        direct_efficiency = (ap_nats_per_hz - tau3 * log(snr_ratio)) / (tau2 + tau3)
        # Slot 2 must carry at least what the relay cannot carry at full power, and at most everything.
        min_direct_nats_per_hz = ap_nats_per_hz - tau3 * nats(helper_cap_w * g1)
        direct_nats_per_hz = min(max(tau2 * direct_efficiency, min_direct_nats_per_hz), ap_nats_per_hz)

    direct_w = _required_power_w(direct_nats_per_hz, tau2, g0, user_cap_w)
    decoding_w = _required_power_w(ap_nats_per_hz, tau2, g01, user_cap_w)
    p2 = max(direct_w, decoding_w)

    relayed_nats_per_hz = ap_nats_per_hz - tau2 * nats(p2 * g0)
    p3 = _required_power_w(relayed_nats_per_hz, tau3, g1, helper_cap_w)
    return p1, p2, p3
