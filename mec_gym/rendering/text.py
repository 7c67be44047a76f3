"""Write the scene of a three-node task as text, for the render mode "ansi"."""

import numpy as np

from mec_gym.model.block import LINK_NAMES
from mec_gym.support.checks import Array
from mec_gym.support.formatting import format_gain_db, format_si
from mec_gym.three_node.scene import Part, Scene

# A smaller share of a user's bits would be written as 0%, so it is not shown.
MIN_VISIBLE_SHARE = 0.005
_LISTED_BLOCKS = 10
# A user computes and transmits in these parts itself. Other nodes do the rest for it.
_KINDS_AT_THE_USER = ("user", "to helper", "upload")
# A row with an entry for each of several users is broken into lines of at most this many letters.
_MAX_LINE_LETTERS = 120


def link_labels(scene: Scene) -> dict[str, str]:
    """Return the gain of each link that the scene has, with its estimate if there is one, by the link's name."""
    if scene.gains is None:
        return {}

    labels = {}
    for link, name in enumerate(LINK_NAMES):
        if "helper" in name and not scene.has_helper:
            continue
        labels[name] = format_gain_db(scene.gains[link])
        if scene.estimates is not None:
            labels[name] += f" (estimate {format_gain_db(scene.estimates[link])})"
    return labels


def total_backlog_bits(backlog_bits: Array) -> Array:
    """Return the backlog `[blocks]` of all users together, from `[blocks]` or `[blocks, users]`."""
    return backlog_bits.reshape(len(backlog_bits), -1).sum(axis=1)


def scene_text(title: str, scene: Scene) -> str:
    """Return the title, the gains, the recent backlog, and for each panel a line for each bar."""
    lines = [title]
    links = [f"{name} {label}" for name, label in link_labels(scene).items()]
    if links:
        lines.append("gains: " + ", ".join(links))
    if scene.backlog_bits is not None:
        recent_bits = total_backlog_bits(scene.backlog_bits)[-_LISTED_BLOCKS:]
        backlog_texts = [format_si(bits, "bit") for bits in recent_bits]
        lines.append("backlog, oldest first: " + ", ".join(backlog_texts))

    for panel in scene.panels:
        lines.append(panel.title)
        if panel.shares is not None and scene.positions_m is not None:
            lines += _wrapped_row("users", _user_texts(panel.shares, scene.positions_m, scene.to_scale))
        for name, parts in panel.bars.items():
            entries = [_part_text(part) for part in parts]
            if scene.positions_m is None:
                lines.append(_row(name, entries))
            else:
                lines += _wrapped_row(name, entries)
    return "\n".join(lines) + "\n"


def _row(name: str, entries: list[str]) -> str:
    return f"  {name:<7}" + " | ".join(entries)


def _wrapped_row(name: str, entries: list[str]) -> list[str]:
    """Return the lines of a row that is broken between its entries. Only the first line has the name."""
    lines = []
    line_entries: list[str] = []
    for entry in entries:
        if line_entries and len(_row(name, [*line_entries, entry])) > _MAX_LINE_LETTERS:
            lines.append(_row(name, line_entries))
            name = ""
            line_entries = []
        line_entries.append(entry)
    lines.append(_row(name, line_entries))
    return lines


def _part_text(part: Part) -> str:
    text = f"{part.kind} {part.label}"
    if part.owner:
        preposition = "at" if part.kind in _KINDS_AT_THE_USER else "for"
        text += f" {preposition} {part.owner}"
    return text.strip()


def _user_texts(shares: dict[str, Array], positions_m: Array, to_scale: bool) -> list[str]:
    """Describe each user: its distance from the AP, and what became of its bits."""
    texts = []
    for user, position_m in enumerate(positions_m):
        name = f"u{user}"
        if to_scale:
            distance = format_si(np.hypot(*position_m), "m")
            name += f" ({distance} away)"

        destinations = []
        for kind, user_shares in shares.items():
            if user_shares[user] >= MIN_VISIBLE_SHARE:
                destinations.append(f"{kind} {user_shares[user]:.0%}")
        summary = ", ".join(destinations) or "no task"
        texts.append(f"{name}: {summary}")
    return texts
