"""Choose each policy's colour, marker and dashes, and turn its name into text that matplotlib can draw."""

import colorsys
import re
import textwrap
import warnings
import zlib
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cache
from typing import Literal, TypeAlias, TypedDict, TypeVar

from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.colors import to_hex
from matplotlib.text import Text

Dashes: TypeAlias = Literal["-"] | tuple[int, tuple[float, ...]]
_Symbol = TypeVar("_Symbol")

BASE_FONT = "DejaVu Sans"
# A longer name keeps its first letters and its end, where variants of one method usually differ.
_MAX_LABEL_LETTERS = 40
_KEPT_FIRST_LETTERS = 12

_MARKERS = "os^vDXP*<>ph"
_DASH_PATTERNS = ((4, 1.5), (5, 1.2, 1, 1.2), (1, 1.2), (8, 2), (4, 1, 1, 1, 1, 1), (2, 2), (8, 1.2, 2.5, 1.2))
_DASHES: tuple[Dashes, ...] = ("-", *((0, pattern) for pattern in _DASH_PATTERNS))

# Built-in policies share a colour only if no task has both.
_NAMES_BY_COLOUR = {
    "#000000": ("oracle", "joint", "optimum"),
    "#d55e00": ("local", "no-helper"),
    "#009e73": ("computation", "helper", "even", "lyapunov", "margin"),
    "#cc79a7": ("communication", "ap", "nearest", "replan"),
    "#0072b2": ("ppo",),
    "#56b4e9": ("sac", "dqn", "graph"),
    "#e69f00": ("td3", "greedy", "coordinate-descent", "sb3-ppo", "certainty-equivalent"),
    "#6a3d9a": ("imitation", "clairvoyant"),
    "#8c564b": ("mean-channel", "own-best", "fixed-price"),
    "#b2182b": ("general", "planner", "frugal"),
    "#999999": ("random",),
}

# These are tried in turn: the built-in names of the optimum, users' labels for it, and the bound that stands in for it.
_OPTIMUM_NAME_PATTERNS = ("oracle", "joint", r"(?i)(oracle|optimum|optimal)( .*)?", "clairvoyant")


class Style(TypedDict):
    """The keyword arguments of `Axes.plot` for one policy's line."""

    color: str
    marker: str
    linestyle: Dashes
    label: str


def colour(name: str) -> str:
    """Return a policy's colour. It depends on the name alone, so the policy keeps it in every plot."""
    for built_in_colour, names in _NAMES_BY_COLOUR.items():
        if name in names:
            return built_in_colour

    # Any other name is hashed to one of 360 hues in one of 3 shades.
    checksum = zlib.crc32(name.encode(errors="replace"))
    hue_degrees, shade = divmod(checksum % (360 * 3), 3)
    lightness = 0.3 + 0.09 * shade
    return to_hex(colorsys.hls_to_rgb(hue_degrees / 360, lightness, 0.75))


def styles(names: Iterable[str]) -> dict[str, Style]:
    """Return a style for each line of one plot. Markers and dashes differ too, so the plot reads in greyscale."""
    line_names = list(names)
    markers = _assign_symbols(line_names, _MARKERS)
    dashes = _assign_symbols(line_names, _DASHES)
    labels = distinct_labels(line_names)
    return {
        name: Style(color=colour(name), marker=markers[name], linestyle=dashes[name], label=labels[name])
        for name in line_names
    }


def optimum_among(names: Iterable[str]) -> str | None:
    """Return the name that stands for the optimum, or None. A table does not record which of its policies that is."""
    candidates = list(names)
    for pattern in _OPTIMUM_NAME_PATTERNS:
        for name in candidates:
            if re.fullmatch(pattern, name):
                return name
    return None


def distinct_labels(names: Sequence[str]) -> dict[str, str]:
    """Return a label for each name. Names that would be shortened to the same label are written whole, over lines."""
    # matplotlib would give a line with an empty label a name of its own.
    labels = {name: drawable_label(name) or " " for name in names}
    uses = Counter(labels.values())
    for name in labels:
        if uses[labels[name]] > 1:
            labels[name] = "\n".join(drawable_label(line) for line in textwrap.wrap(name, _MAX_LABEL_LETTERS))
    return labels


def _assign_symbols(names: Sequence[str], symbols: Sequence[_Symbol]) -> dict[str, _Symbol]:
    """Give each name a marker or a dash pattern, and repeat none until all are in use.

    Built-in policies choose first. Each takes the symbol with the index of its colour, or else the next free one.
    """
    preferred_index: dict[str, int] = {}
    for index, built_in_names in enumerate(_NAMES_BY_COLOUR.values()):
        preferred_index.update(dict.fromkeys(built_in_names, index))
    built_in_first = sorted(names, key=lambda name: preferred_index.get(name, len(_NAMES_BY_COLOUR)))

    assigned: dict[str, _Symbol] = {}
    free_indices: list[int] = []
    for name in built_in_first:
        if not free_indices:
            free_indices = list(range(len(symbols)))
        candidates = [index for index in free_indices if index >= preferred_index.get(name, 0)]
        chosen_index = candidates[0] if candidates else free_indices[0]
        free_indices.remove(chosen_index)
        assigned[name] = symbols[chosen_index]
    return assigned


def drawable_label(name: str) -> str:
    """Return a user's name for something as a short label that matplotlib draws literally.

    Letters that no installed font has are replaced by their Unicode codes, with a warning.
    """
    text = " ".join(name.split())
    if len(text) > _MAX_LABEL_LETTERS:
        kept_last_letters = _MAX_LABEL_LETTERS - _KEPT_FIRST_LETTERS - 1
        text = text[:_KEPT_FIRST_LETTERS] + "…" + text[-kept_last_letters:]

    missing_letters = "".join(letter for letter in dict.fromkeys(text) if font_for(letter) is None)
    if missing_letters:
        warnings.warn(
            f"No installed font has the letters {missing_letters!r} of {name!r}, so the plot shows their codes. "
            "Install a font for that script, such as Noto Sans, or use another name.",
            stacklevel=2,
        )
    for letter in missing_letters:
        text = text.replace(letter, f"<{ord(letter):04X}>")

    # A legend hides a label that starts with an underscore, and a dollar sign would start mathematics.
    if text.startswith("_"):
        text = " " + text
    return text.replace("$", r"\$")


def set_fallback_fonts(artist: Artist) -> bool:
    """Give each text in the artist fonts for the letters that the base font lacks. Return whether any needs one."""
    uses_fallback_fonts = False
    for text in artist.findobj(Text):
        families = {font_for(letter) or BASE_FONT for letter in text.get_text()}
        families.discard(BASE_FONT)
        if families:
            text.set_fontfamily([BASE_FONT, *sorted(families)])
            uses_fallback_fonts = True
    return uses_fallback_fonts


@cache
def font_for(letter: str) -> str | None:
    """Return the family of an installed font that has the letter, or None if there is none."""
    if letter.isascii():
        return BASE_FONT
    base_font = font_manager.get_font(font_manager.findfont(BASE_FONT))
    if base_font.get_char_index(ord(letter)):
        return BASE_FONT

    # The system is searched because matplotlib's own list misses fonts installed after its first run.
    sans_serif_first = sorted(font_manager.findSystemFonts(), key=lambda path: ("sans" not in path.lower(), path))
    for path in sans_serif_first:
        # A font that is damaged, or made of bitmaps, is skipped.
        with suppress(RuntimeError, OSError, ValueError):
            font = font_manager.get_font(path)
            # The Last Resort font has a placeholder box for every letter.
            is_placeholder = "lastresort" in font.family_name.replace(" ", "").lower()
            if font.get_char_index(ord(letter)) and not is_placeholder:
                font_manager.fontManager.addfont(path)
                return font.family_name
    return None
