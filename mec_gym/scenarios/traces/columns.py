"""Which columns of a table hold the links."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from mec_gym.scenarios.readers import Table
from mec_gym.scenarios.readers.cells import folded, without_unit
from mec_gym.scenarios.traces.settings import LINKS, Column
from mec_gym.support.checks import Array, unknown, whole

EMPTY, INDEX, TEXT, IDS, TIMES, COUNTER = "nothing", "a row index", "text", "ids", "times", "a counter"
_LIKELY_IDS = "ids, or another scale"
_GAIN_WORDS = re.compile(r"gain|rss|rsrp|rscp|rxlev|loss|\bpl\b|\bdbm?\b|power|ampl|\bsi?nr\b")
_TIME_WORDS = re.compile(
    r"^time|^(t|ts)$|\b(time|timestamp|date|datetime|epoch|elapsed|millis|zeit|temps|tiempo)\b|时间"
)
_ID_WORDS = re.compile(
    r"\b(id|idx|index|seq|seqno|sequence|counter|cnt|fcnt|no|nr|num|number)$"
    r"|^(#|n|tx|rx|src|dst|source|destination|sender|receiver|transmitter|from|to|node|link|count|sample|packet|pkt"
    r"|frame|step|row|block|slot|channel|anchor|tag|beacon|gateway|sensor|device|pci|cellid|nodeid|sf)$"
)
_OTHER_WORDS = re.compile(r"^(lat|lon|lng|latitude|longitude|altitude|dist|distance|speed|freq|frequency|task bits)\b")
_PACKETS = "If each row is one packet, set `link_column` and `value_column`."
_TRANSPOSE = "If each row is a link, set `transpose` to true."


def words_of(name: str) -> str:
    """A name as lower-case words: "txID_2" is "tx id 2"."""
    return " ".join(re.findall(r"[^\W\d_]+|\d+|#", re.sub(r"(?<=[a-z])(?<!\bd)(?<!_d)(?=[A-Z])", " ", name).lower()))


def other_content(table: Table, column: int) -> str | None:
    """What the column holds, if that is plainly not gains."""
    values, name = table.samples[column], table.names[column] if table.names else None
    if values is None or not values.size:
        return TEXT if values is None else EMPTY
    is_whole = bool((values >= 0).all() and (values == np.floor(values)).all())
    if name is not None and is_whole and re.fullmatch(r"(Unnamed: \d+)?", name) and len(set(values)) == len(values):
        return INDEX
    if _GAIN_WORDS.search(words_of(name or "")):
        return None
    words = words_of(without_unit(name or ""))
    if _TIME_WORDS.search(words) or (values >= 1e8).all():
        return TIMES
    if _ID_WORDS.search(words) and (is_whole or words == "index"):
        return IDS
    if _OTHER_WORDS.search(words):
        return "another quantity"
    # Levels that all climb together are a ramp, as when a walk ends at the receivers.
    is_ramp = table.width == 3 and all(
        s is not None and _counts_up(s) and 1 < s[0] < s[-1] < 200 for s in table.samples
    )
    if _counts_up(values) and not is_ramp:
        return COUNTER
    beside_levels = any(other is not None and other.size and other.max() < -20 for other in table.samples[:50])
    is_pair = _has_few_digits(values) and 2 <= sum(map(_has_few_digits, table.samples[:50])) < table.width
    return _LIKELY_IDS if is_whole and values.any() and (beside_levels or is_pair) else None


def _has_few_digits(values: Array | None) -> bool:
    """As the numbers of senders and receivers do."""
    if values is None or not values.any():
        return False
    return bool(np.isin(values, range(10)).all()) and 2 * len(set(values)) <= len(values)


def _counts_up(values: Array) -> bool:
    """Gains may rise too, but not from 0 or 1 in even steps, nor through ten rows beyond any level in dB."""
    if len(values) < 3 or values[0] < 0 or not np.isfinite(values).all() or (steps := np.diff(values)).min() < 0:
        return False
    if np.allclose(steps, steps[0], rtol=1e-6, atol=0) and steps[0] >= 1e-3:
        is_from_start = values[0] in (0, 1) or (values[0] <= steps[0] and (steps[0] >= 1 or len(values) >= 10))
        return is_from_start or values[-1] > 200 or (len(values) >= 10 and (steps[0] == 1 or values[0] < 10))
    return len(values) >= 10 and values[-1] > max(1, values[0]) and (values[0] < 10 or values[-1] > 200)


def find(table: Table, column: Column) -> int:
    """The position of a column. A name matches as typed, else in any case, else without its unit or its struct."""
    if not isinstance(column, str):
        return whole(f"{table.source}: a column's position", column, 0, table.width - 1)
    if table.names is None:
        raise ValueError(
            f"{table.source} has no header naming its {table.width} columns, so give {column!r} as a position."
        )
    for form in (str, folded, lambda name: folded(without_unit(name)), lambda name: folded(name.rpartition(".")[2])):
        asked = column if form is str else folded(column)
        found = [index for index, name in enumerate(table.names) if form(name) == asked]
        if len(found) > 1:
            raise ValueError(f"{table.source}: column {column!r} is ambiguous. Give one of its positions, {found}.")
        if found:
            return found[0]
    raise ValueError(f"{table.source}: {unknown('column', column, filter(None, table.names[:100]))}")


def named_links(names: Sequence[str]) -> list[int | None]:
    """For each link, the position of the one name that spells it, as "gain_user_ap_db" does."""
    keys = [re.sub(r"gain|linear|dbm?|[\W_]", "", name.lower()) for name in names]
    return [keys.index(key) if keys.count(key := link.replace("_", "")) == 1 else None for link in LINKS]


def gain_columns(table: Table, asked: Sequence[Column] | None, count: int, taken: Sequence[int]) -> list[int]:
    """The positions of `count` columns of readings. `taken` are those of times, tasks and links' names."""
    picked = _default_columns(table, count, taken) if asked is None else [find(table, column) for column in asked]
    if len({*picked, *taken}) < len(picked) + len(taken):
        raise ValueError(f"{table.source}: each column can be used once, but those chosen are {[*picked, *taken]}.")
    for column, written in zip(picked, asked or (), strict=False):
        content = other_content(table, column)
        fault = f"{table.source}: column {table.name(column)!r} holds {content}, not gains."
        if content in (EMPTY, INDEX) or (content == IDS and not isinstance(written, str)):
            raise ValueError(f"{fault} Positions count from 0. {_PACKETS * (content == IDS)}".strip())
        if content not in (None, TEXT):
            warnings.warn(f"{fault.replace(' holds ', ' seems to hold ')} Is it the one that you meant?", stacklevel=2)
    return picked


def _default_columns(table: Table, count: int, taken: Sequence[int]) -> list[int]:
    named = [column for column in named_links(table.names or ()) if column is not None]
    if len(named) == count == 3:
        return named
    contents = {column: other_content(table, column) for column in range(table.width) if column not in taken}
    contents = {column: content for column, content in contents.items() if content not in (EMPTY, INDEX)}
    likely = [column for column, content in contents.items() if content is None]
    if len(likely) == count and (count == 1 or (len(contents) == count and not named)):
        return likely
    listed = [table.name(column) + f": {content}" * bool(content) for column, content in contents.items()]
    found = f"{table.source} has {len(contents)} column{'s' * (len(contents) != 1)} ({'; '.join(listed[:30])})"
    hints = [_PACKETS] * (not taken and bool({TEXT, IDS, _LIKELY_IDS} & set(contents.values())))
    hints += [_TRANSPOSE] * (table.width > len(table.lines) and len(likely) > count)
    if count == 1:
        raise ValueError(
            " ".join([f"{found}, and it is ambiguous which has the readings. Set `value_column`.", *hints[-1:]])
        )
    if len(likely) < count:
        hints.append("For fewer links, name each, as in columns={'user_ap': COLUMN}; a scenario draws the rest.")
        raise ValueError(" ".join([f"{found}, too few with gains for the three links.", *hints]))
    guess = f", such as {[table.names[c] if table.names else c for c in likely]}" * (len(likely) == count)
    raise ValueError(
        f"{found}, and it is ambiguous which are the user-helper, user-AP and helper-AP links. "
        + " ".join([f"Give their names or positions in `columns`{guess}.", *hints])
    )


def check_upright(table: Table, picked: Sequence[int], taken: Sequence[int]) -> None:
    """Refuse a table with no names that looks like a few links, each along a row."""
    rows, others = len(table.lines), [column for column in range(table.width) if column not in (*picked, *taken)]
    if not others or not all(re.fullmatch(r"[\d.]*", name) for name in (table.names or ())[1:]):
        return
    is_flat = rows <= 16 and table.width >= 25 * rows
    if not is_flat and rows == len(picked) > 1 and table.width > rows:
        samples = [table.samples[column] for column in picked]
        values = np.concatenate([sample for sample in samples if sample is not None] or [np.empty(0)])
        is_flat = table.width >= 12 or all(_is_like(table.samples[column], values) for column in others)
    if is_flat:
        raise ValueError(
            f"{table.source} has {rows} row(s) of {table.width} values. {_TRANSPOSE} If not, set it to false."
        )


def _is_like(column: Array | None, gains: Array) -> bool:
    if column is None or not column.size or not gains.size or _counts_up(column):
        return False
    with np.errstate(all="ignore"):
        return bool(gains.min() - np.ptp(gains) <= np.median(column) <= gains.max() + np.ptp(gains))
