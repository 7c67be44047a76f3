"""Warn of sentinels among readings in dB. A sentinel is a number, such as -200, that stands for "nothing received"."""

import warnings

import numpy as np

from mec_gym.support.checks import Array
from mec_gym.traces.link_series import Series

_COMMON_SENTINELS = (-32768, -9999, -1000, -999, -255, -200, -128, -127, 0, 99, 100, 127, 255, 999, 9999, 2**31 - 1)
# One of those values is taken for a sentinel if it is this far from every other reading.
_MIN_DISTANCE_DB = 40

# This is the thermal noise in a band of 1 Hz, so no radio reports less.
_THERMAL_NOISE_DBM = -174
# Levels below that noise are isolated if a gap this wide lies above them.
_MIN_GAP_DB = 30
# More isolated levels than this are real readings, and not sentinels.
_MAX_ISOLATED_LEVELS = 3
# A ray tracer clips its results at a floor that is at most this level.
_MAX_FLOOR_DB = -200


def warn_of_sentinels(link: Series, is_path_loss: bool, is_dbm: bool) -> None:
    """Warn once of each value among the link's readings that seems to be a sentinel."""
    values = link.values[np.isfinite(link.values)]
    reason_by_sentinel = dict.fromkeys(_isolated_common_sentinels(values), "far from every other reading")
    # A path loss of 250 dB is a level of -250 dB.
    sign = -1 if is_path_loss else 1
    for level in _sentinels_below_noise(sign * values, is_dbm):
        reason_by_sentinel.setdefault(sign * level, "far below any noise floor")

    for sentinel, reason in reason_by_sentinel.items():
        warnings.warn(
            f"{link.table.source}: {sentinel:g} in column {link.name!r} is {reason}. "
            f"If it means that nothing was heard, set `missing_values` to [{sentinel:.15g}].",
            stacklevel=2,
        )


def _isolated_common_sentinels(values: Array) -> list[float]:
    """Return the common sentinels that are far from all other values, as 0 is among -71, 0, -74."""
    is_common = np.isin(values, _COMMON_SENTINELS)
    if is_common.all():
        return []
    others = values[~is_common]
    return [value for value in np.unique(values[is_common]) if np.abs(others - value).min() >= _MIN_DISTANCE_DB]


def _sentinels_below_noise(levels_db: Array, is_dbm: bool) -> list[float]:
    """Return the levels below thermal noise that a program wrote in place of readings.

    A simulated deep fade, such as a single -178.6 dB, is a real value and is not returned.
    """
    levels, counts = np.unique(levels_db, return_counts=True)
    is_below_noise = levels < _THERMAL_NOISE_DBM
    is_integer = levels % 1 == 0
    if is_below_noise.all():
        # These are the gains of a very long link, unless they are one constant power such as -225 dBm.
        is_constant_power = is_dbm and len(levels) == 1
        return [levels[0]] if is_constant_power else []

    # A few levels below a wide gap, such as -225 among -70 to -90, are sentinels. A gain that is no integer and occurs
    # only once may be a deep fade, but a power in dBm cannot be that low.
    has_gap_above = is_below_noise[:-1] & (np.diff(levels) >= _MIN_GAP_DB)
    last_isolated = np.flatnonzero(has_gap_above).max(initial=-1)
    is_isolated = np.arange(len(levels)) <= last_isolated
    looks_artificial = is_integer | (counts > 1) | is_dbm
    sentinels = levels[is_isolated & looks_artificial]
    if is_isolated.sum() <= _MAX_ISOLATED_LEVELS and sentinels.size:
        return list(sentinels)

    # A ray tracer's floor has no gap above it, as in -160.1, -185.7, -210.3, -231.2, -250, -250. It stands out as a
    # repeated integer among fractions.
    is_low_integer = levels[0] <= _MAX_FLOOR_DB and is_integer[0]
    repeats_among_fractions = counts[0] > 1 and not is_integer.all()
    if is_low_integer and (is_dbm or repeats_among_fractions):
        return [levels[0]]
    return []
