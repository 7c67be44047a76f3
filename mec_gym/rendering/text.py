"""A scene as text, for the `ansi` mode."""

import numpy as np

from mec_gym.model.block import LINK_NAMES
from mec_gym.support.checks import Array
from mec_gym.support.formatting import decibels, si
from mec_gym.three_node.scene import Part, Scene

_LISTED_BLOCKS = 10


def link_labels(scene: Scene) -> dict[str, str]:
    """What there is to say of each link that the scene has."""
    if scene.gains is None:
        return {}
    labels = [decibels(gain) for gain in scene.gains]
    if scene.estimates is not None:
        labels = [f"{label} (estimate {decibels(gain)})" for label, gain in zip(labels, scene.estimates, strict=True)]
    named = zip(LINK_NAMES, labels, strict=True)
    return {name: label for name, label in named if scene.has_helper or "helper" not in name}


def total_backlog_bits(backlog_bits: Array) -> Array:
    return backlog_bits.reshape(len(backlog_bits), -1).sum(axis=1)


def scene_text(title: str, scene: Scene) -> str:
    lines = [title]
    if links := link_labels(scene):
        lines.append("gains: " + ", ".join(f"{name} {label}" for name, label in links.items()))
    if scene.backlog_bits is not None:
        recent = total_backlog_bits(scene.backlog_bits)[-_LISTED_BLOCKS:]
        lines.append("backlog, oldest first: " + ", ".join(si(bits, "bit") for bits in recent))
    for panel in scene.panels:
        lines.append(panel.title)
        if panel.shares is not None and scene.places_m is not None:
            away = [f" ({si(np.hypot(*place_m), 'm')} away)" * scene.to_scale for place_m in scene.places_m]
            users = (f"u{user}{far}: {_choice(panel.shares, user)}" for user, far in enumerate(away))
            lines.append("  users  " + " | ".join(users))
        lines += [f"  {name:<7}" + " | ".join(map(_part, parts)) for name, parts in panel.bars.items()]
    return "\n".join(lines) + "\n"


def _part(part: Part) -> str:
    """Only a user's own computing and sending happen at it. The rest is done for it."""
    whose = f" {'at' if part.kind in ('user', 'slot 1', 'slot 2') else 'for'} {part.owner}" * bool(part.owner)
    return f"{part.kind} {part.label}{whose}".strip()


def _choice(shares: dict[str, Array], user: int) -> str:
    return ", ".join(f"{kind} {own[user]:.0%}" for kind, own in shares.items() if own[user] >= 0.005) or "no task"
