"""Defines `System`, the hardware of the user, the helper and the access point (AP)."""

from dataclasses import asdict, astuple, dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mec_gym.support.checks import Array, check_number

# The columns of `System.packed`, in the order of the fields.
BANDWIDTH, HELPER_NOISE, AP_NOISE, SNR_GAP = range(4)
USER_CYCLES, HELPER_CYCLES, AP_CYCLES, USER_CAPACITANCE, HELPER_CAPACITANCE = range(4, 9)
USER_MAX_POWER, HELPER_MAX_POWER, USER_MAX_CPU, HELPER_MAX_CPU, AP_MAX_CPU = range(9, 14)
HAS_HELPER = 14

_MIN_FIELD_VALUE = 1e-40
_MAX_FIELD_VALUE = 1e30
_WATTS_HINT = " Give watts, not dBm: watts = 10 ** (dbm / 10) / 1000."


@dataclass(frozen=True, kw_only=True)
class System:
    """Radios and processors, in SI units. The defaults are section IV of the paper.

    A link's rate is `bandwidth_hz * log2(1 + power * gain / (snr_gap * noise))`, with the receiver's noise.
    Running `n` cycles in `t` seconds takes `capacitance * n**3 / t**2` joules.

    Attributes:
        bandwidth_hz: the band that all links use in turn.
        helper_noise_w, ap_noise_w: each receiver's noise power over that band.
        snr_gap: how far the coding falls short of capacity, as a linear factor of 1 or more.
        user_cycles_per_bit, helper_cycles_per_bit, ap_cycles_per_bit: the work of one bit at each node.
        user_capacitance, helper_capacitance: effective switched capacitance, in J s^2 / cycle^3. The AP's energy is
            not counted.
        user_max_power_w, helper_max_power_w: caps on transmit power.
        user_max_cpu_hz, helper_max_cpu_hz, ap_max_cpu_hz: caps on clock speed.
        has_helper: false for a direct uplink, where the helper's fields and its two gains are ignored.

    Example:
        >>> handset = mec_gym.System(user_max_cpu_hz=1e9, has_helper=False)
        >>> print(f"{handset.default_late_price:.1e} J/bit")
        6.0e-06 J/bit
    """

    bandwidth_hz: float = 1e6
    helper_noise_w: float = 1e-10
    ap_noise_w: float = 1e-10
    snr_gap: float = 1.0
    user_cycles_per_bit: float = 1e3
    helper_cycles_per_bit: float = 1e3
    ap_cycles_per_bit: float = 1.0
    user_capacitance: float = 1e-27
    helper_capacitance: float = 3e-28
    user_max_power_w: float = 10.0
    helper_max_power_w: float = 10.0
    user_max_cpu_hz: float = 2e9
    helper_max_cpu_hz: float = 3e9
    ap_max_cpu_hz: float = 5e9
    has_helper: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.has_helper, bool | np.bool_):
            raise ValueError(f"has_helper must be true or false, got {self.has_helper!r}.")
        object.__setattr__(self, "has_helper", bool(self.has_helper))

        numeric_fields = fields(self)[:HAS_HELPER]
        for field in numeric_fields:
            low = 1.0 if field.name == "snr_gap" else _MIN_FIELD_VALUE
            hint = _WATTS_HINT if field.name.endswith("_w") else ""
            value = check_number(field.name, getattr(self, field.name), low, _MAX_FIELD_VALUE, hint)
            object.__setattr__(self, field.name, value)

    def __setstate__(self, state: dict[str, object]) -> None:
        """Restore a pickle without its cached `packed`, which has fewer columns in an older pickle."""
        field_values = {name: value for name, value in state.items() if name != "packed"}
        vars(self).update(field_values)

    @classmethod
    def from_packed(cls, packed: Array) -> "System":
        """Build a system from an array of its fields, as `packed` gives it."""
        names = [field.name for field in fields(cls)]
        values = dict(zip(names, packed.tolist(), strict=True))
        values["has_helper"] = bool(packed[HAS_HELPER])
        return cls(**values)

    def to_dict(self) -> dict[str, Any]:
        """Return the fields by name. `has_helper` is listed only if it is false."""
        values = asdict(self)
        if self.has_helper:
            del values["has_helper"]
        return values

    @property
    def default_late_price(self) -> float:
        """The default penalty for a late bit, in J/bit: twice the user's marginal energy per bit at its top speed."""
        return float(default_late_prices(self.packed))

    @cached_property
    def packed(self) -> Array:
        """The fields in order as a read-only array, which is the form that compiled code takes."""
        packed = np.array(astuple(self))
        packed.flags.writeable = False
        return packed


def default_late_prices(packed: Array) -> Array:
    """Return `System.default_late_price` for each row of packed systems, `[..., 15]`."""
    return 6 * packed[..., USER_CAPACITANCE] * packed[..., USER_CYCLES] * packed[..., USER_MAX_CPU] ** 2


class Systems(NamedTuple):
    """A different system for each row of a batch. Each row of `packed [n, 15]` is one `System.packed`."""

    packed: Array

    @classmethod
    def from_fields(cls, default: float, **columns: Array) -> "Systems":
        """Build the systems from arrays named after fields of `System`.

        A numeric field that is not given has the value `default`. By default every system has a helper.
        """
        columns.setdefault("has_helper", np.ones(()))
        ordered_columns = [columns.get(field.name, default) for field in fields(System)]
        return cls(np.column_stack(np.broadcast_arrays(*ordered_columns)))


# Solvers take one system for all rows, or one for each row.
Hardware: TypeAlias = System | Systems
