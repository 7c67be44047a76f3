"""Decide the unit of a trace's readings, check it against the file, and convert the readings to linear power gains."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from mec_gym.model.block import MAX_GAIN
from mec_gym.support.checks import Array
from mec_gym.traces.column_types import name_as_words
from mec_gym.traces.link_series import Series
from mec_gym.traces.sentinels import warn_of_sentinels
from mec_gym.traces.settings import POWER_UNITS, Trace

DECIBEL_UNITS = ("db", "dbm", "loss_db")
_POWER_UNIT_SPELLINGS = {"dbm": "dBm", "w": "W", "mw": "mW"}
_ONE_WATT_DBM = 30
# If every gain of a link is below this, the file probably counts fractions of a dB, such as -7100 for -71 dB.
_MIN_PLAUSIBLE_GAIN_DB = -300
# Readings that all lie from 0 to this value are linear, and not in dB.
_MAX_MISTAKEN_LINEAR_VALUE = 0.01

# The next five patterns are searched for in the result of `name_as_words`.
# Matches "path loss", "pl", "attenuation", or the German or Chinese word for loss.
_LOSS_WORDS = re.compile(r"loss|\bpl\b|attenuation|d[a\xe4]e?mpfung|损耗")
# Matches "snr", "sinr" or "snir".
_SNR_WORDS = re.compile(r"\b(si?nr|snir)\b")
# Matches "amplitude", "csi mag" or "abs h".
_AMPLITUDE_WORDS = re.compile(r"\b(amp|ampl|amplitude|mag|magnitude|abs|envelope)\b")
# Matches "rsrp", "rssi", "rx power", "received signal pwr", "p rx" or "power w".
_RECEIVED_POWER_WORDS = re.compile(
    r"rsrp|rscp|\brssi?\b|\b(rx|recv|received?) ?(signal )?(power|pwr|pow)|\b(p ?rx?|(power|pwr) (rx|w))\b"
)
# Matches "rx power gain" or "normalised rssi", which are gains although they mention a received power.
_NORMALISED_WORDS = re.compile(r"gain|norm")

# Matches the unit in "rsrp_dbm" or "gain (db)", but not the "db" in "feedback". The name must be in lower case.
_DB_OR_DBM = re.compile(r"(?<![a-z])dbm?(?![a-z])")
# Matches the unit in "power_dbw". The name must be in lower case.
_DBW = re.compile(r"(?<![a-z])dbw(?![a-z])")
# Matches the unit in "P [W]", "P (mW)", "rx_mw" or "level_watts". The one group that matched, if any, is the prefix.
_WATTS = re.compile(r"[(\[]([mun\xb5\u03bcp]?)W[)\]]|_([munp])[wW]$|(?<![a-zA-Z])([mM]illi)?[wW]atts?\b")

_UNIT_CHOICES = (
    "'db' for gains, 'dbm', 'w' or 'mw' for received power, 'loss_db' for path loss, 'amplitude' or 'linear'"
)
_WATTS_HINT = "If it is in watts or milliwatts, set `unit` to 'w' or 'mw', with `transmit_dbm`."
_LOSS_HINT = "If these are path losses, set `unit` to 'loss_db'."


def resolve_unit(trace: Trace, links: Sequence[Series]) -> str:
    """Return the user's unit, or else the only unit that the file allows. Either is checked against the file."""
    unit = _infer_unit(trace, links) if trace.unit is None else trace.unit.lower()
    source = links[0].table.source
    if unit in POWER_UNITS and trace.transmit_dbm is None:
        spelling = _POWER_UNIT_SPELLINGS[unit]
        raise ValueError(
            f"{source} holds received power in {spelling}. Set `transmit_dbm`, the power that it was sent at."
        )
    if unit not in POWER_UNITS and trace.transmit_dbm is not None:
        raise ValueError(f"{source}: `transmit_dbm` is for unit 'dbm', 'w' or 'mw', but the unit is {unit!r}.")

    for link in links:
        _check_link_unit(trace, link, unit)
    if unit == "db" and not trace.offset_db and any(_stated_unit(link) == "dbm" for link in links):
        warnings.warn(
            f"{source} is in dBm, and is read as if sent at 0 dBm. Set `unit` to 'dbm', with `transmit_dbm`.",
            stacklevel=2,
        )
    return unit


def _stated_unit(link: Series) -> str | None:
    """Return "amplitude" for complex values, or "db" or "dbm" if the cells or the column's name say so, or None."""
    if np.iscomplexobj(link.values):
        return "amplitude"
    if link.cell_unit:
        return link.cell_unit
    match = _DB_OR_DBM.search(link.name.lower())
    return match[0] if match else None


def _stated_watts(link: Series) -> str | None:
    """Return "w", "mw", "uw" and so on, if the column's name gives such a unit."""
    match = _WATTS.search(link.name)
    if match:
        prefix = "".join(match.groups(default=""))
        return prefix.lower()[:1] + "w"
    # A final "_w" means watts in "rsrp_w", but it may be a label in "link_w".
    if link.name.lower().endswith("_w") and _RECEIVED_POWER_WORDS.search(name_as_words(link.name)):
        return "w"
    return None


def _infer_unit(trace: Trace, links: Sequence[Series]) -> str:
    """Return the unit that the file states or that its values imply. If that is ambiguous, ask the user for it."""
    stated_units = {_stated_unit(link) for link in links}
    first_stated_unit = _stated_unit(links[0])
    if len(stated_units) == 1 and first_stated_unit is not None:
        return first_stated_unit

    outside_0_to_1 = [(link.values.real < 0) | (link.values.real > 1) for link in links]
    if trace.transmit_dbm is not None:
        # The user has said that the readings are received powers.
        for watts in ("w", "mw"):
            if all(_stated_watts(link) == watts for link in links):
                return watts
        if any(is_outside.any() for is_outside in outside_0_to_1):
            return "dbm"

    advice = f"so the unit is ambiguous. Set `unit`: {_UNIT_CHOICES}."
    for link, is_outside in zip(links, outside_0_to_1, strict=True):
        link.refuse_where(is_outside, "{:g} is outside [0, 1], " + advice)
    is_named_as_amplitude = any(_AMPLITUDE_WORDS.search(name_as_words(link.name)) for link in links)
    if any(stated_units) or trace.offset_db or is_named_as_amplitude:
        source = links[0].table.source
        raise ValueError(f"{source}: the values look linear, but a column's name or the offset says not, {advice}")
    return "linear"


def _check_link_unit(trace: Trace, link: Series, unit: str) -> None:
    """Refuse a unit that the link's cells contradict, and warn of one that seems wrong."""
    if _stated_unit(link) == "amplitude" and unit != "amplitude":
        raise ValueError(f"{link.location} holds complex numbers, so `unit` must be 'amplitude', not {unit!r}.")
    if link.cell_unit and unit not in DECIBEL_UNITS:
        raise ValueError(f"{link.location} has {link.cell_unit!r} in its cells, so `unit` cannot be {unit!r}.")
    conflict = _unit_conflict(trace, link, unit)
    if conflict:
        warnings.warn(f"{link.location} {conflict}", stacklevel=2)

    # A column "PL (dB)" with values such as 82 would give gains of +82 dB.
    is_named_as_loss = _LOSS_WORDS.search(name_as_words(link.name))
    if unit == "db" and is_named_as_loss and (link.values > 0).sum() > (link.values < 0).sum():
        may_be_deliberate = trace.unit is not None and trace.offset_db != 0
        if not may_be_deliberate:
            raise ValueError(f"{link.location} is named as a loss, and is positive. {_LOSS_HINT}")
        warnings.warn(f"{link.location} is read as a gain. {_LOSS_HINT}", stacklevel=2)


def _unit_conflict(trace: Trace, link: Series, unit: str) -> str | None:
    """Return why the column's name or values suggest another unit, or None. The text follows "column 'x' "."""
    if unit not in DECIBEL_UNITS and _stated_unit(link) in DECIBEL_UNITS:
        return f"is named as decibels, but is read as {unit!r}. Check `unit`."
    if trace.offset_db:
        return None  # An offset can make up for any of the remaining conflicts.
    if unit in DECIBEL_UNITS and _SNR_WORDS.search(name_as_words(link.name)):
        return "is named as an SNR. For a gain, add noise over power sent as `offset_db`."
    if unit in DECIBEL_UNITS and _DBW.search(link.name.lower()):
        return "is in dBW. With `unit` 'dbm' and `transmit_dbm`, set `offset_db` to 30."

    stated_watts = _stated_watts(link)
    if unit in ("w", "mw"):
        if stated_watts not in (None, unit):
            return f"is named as a power in another unit than {unit!r}. Check `unit`."
        return None
    words = name_as_words(f"{link.table.variable} {link.name}")
    is_named_as_power = _RECEIVED_POWER_WORDS.search(words) and not _NORMALISED_WORDS.search(words)
    if stated_watts or (unit == "linear" and is_named_as_power):
        return f"is named as a power received, which is no gain. {_WATTS_HINT}"

    values = link.values[np.isfinite(link.values)]
    if unit in DECIBEL_UNITS and values.any() and values.min() >= 0 and values.max() < _MAX_MISTAKEN_LINEAR_VALUE:
        return f"is too close to 0 for decibels. If it is a gain, set `unit` to 'linear'. {_WATTS_HINT}"
    return None


def linear_gains(trace: Trace, links: Sequence[Series], unit: str) -> list[Array]:
    """Return each link's readings as linear power gains, which are NaN where missing."""
    # The units that are not powers have no `transmit_dbm`, and 0 dBm leaves their readings as they are.
    transmit_dbm_by_link = np.broadcast_to(trace.transmit_dbm or 0.0, len(links))
    gains_by_link = []
    for link, transmit_dbm in zip(links, transmit_dbm_by_link, strict=True):
        if unit in DECIBEL_UNITS:
            gains = _gains_from_decibels(link, unit, transmit_dbm, trace.offset_db)
        else:
            gains = _gains_from_linear_values(link, unit, transmit_dbm, trace.offset_db)
        gains_by_link.append(gains)

    for link, gains in zip(links, gains_by_link, strict=True):
        if (gains > 1).any():
            warnings.warn(f"{link.table.source} has gains above 1 (0 dB). {_large_gain_advice(unit)}", stacklevel=2)
            break
    return gains_by_link


def _gains_from_decibels(link: Series, unit: str, transmit_dbm: float, offset_db: float) -> Array:
    """Convert and check readings in "db", "dbm" or "loss_db"."""
    is_path_loss = unit == "loss_db"
    with np.errstate(all="ignore"):
        gains_db = -link.values if is_path_loss else link.values - transmit_dbm
        gains = 10 ** ((gains_db + offset_db) / 10)
    _refuse_huge_gains(link, gains, unit)

    is_dbm = unit == "dbm" or _stated_unit(link) == "dbm"
    warn_of_sentinels(link, is_path_loss, is_dbm)
    finite_gains_db = gains_db[np.isfinite(gains_db)]
    if finite_gains_db.size and finite_gains_db.max() + offset_db < _MIN_PLAUSIBLE_GAIN_DB:
        warnings.warn(
            f"{link.table.source}: every gain in column {link.name!r} is below {_MIN_PLAUSIBLE_GAIN_DB} dB. "
            "If it counts tenths or hundredths of a dB, divide it first.",
            stacklevel=2,
        )
    return gains


def _gains_from_linear_values(link: Series, unit: str, transmit_dbm: float, offset_db: float) -> Array:
    """Convert and check readings in "linear", "amplitude", "w" or "mw"."""
    if unit == "w":
        offset_db += _ONE_WATT_DBM
    with np.errstate(all="ignore"):
        powers = np.abs(link.values) ** 2 if unit == "amplitude" else link.values
        gains = powers * 10 ** ((offset_db - transmit_dbm) / 10)

    if unit in POWER_UNITS:
        message = "a power cannot be negative, got {:g}. If it is in dB, set `unit` to 'dbm'."
    else:
        message = "a linear gain cannot be negative, got {:g}. If it is in dB, set `unit` to 'db'."
    link.refuse_where(gains < 0, message)
    _refuse_huge_gains(link, gains, unit)
    return gains


def _refuse_huge_gains(link: Series, gains: Array, unit: str) -> None:
    link.refuse_where(gains > MAX_GAIN, "{:g} gives a gain above " + f"{MAX_GAIN:g}. {_large_gain_advice(unit)}")


def _large_gain_advice(unit: str) -> str:
    """Return the advice for gains that are too large. In dB, the usual cause is a wrong sign."""
    advice = "Check `unit`, `offset_db` and `missing_values`."
    if unit == "db":
        return f"{advice} {_LOSS_HINT}"
    if unit == "loss_db":
        return f"{advice} Losses are positive; gains have the unit 'db'."
    return advice
