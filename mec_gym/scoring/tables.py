"""A board as a table: policies down, scenarios across."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

from mec_gym.support.readable import percent

Board: TypeAlias = dict[str, Any]
Row: TypeAlias = dict[str, Any]
_LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "*": "{*}"},
}


def title(board: Board) -> str:
    suite = "not the standard suite" if board["suite_version"] is None else f"suite {board['suite_version']}"
    return f"{board['env_id']} ({board['interface']}), {suite}"


def caption(board: Board) -> str:
    text = (
        f"Score (1 is optimal), its 95% interval over {board['episodes']:,} episodes, and the share of late "
        f"{board['unit']}s. With several training seeds: their mean, and the span of their intervals."
    )
    if board["unit"] == "episode":
        text += " The score against the clairvoyant bound follows as 'bound'."
    if unknown := dict.fromkeys(row["scenario"] for row in board["rows"] if row["reference"] != "oracle"):
        text += (
            f" On {', '.join(unknown)} the causal optimum is not known: scores there are against the clairvoyant "
            "bound, and 'oracle' plans as if blocks were independent."
        )
    return text


def note(row: Row) -> str:
    parts = (
        row["trained_on"] and f"trained on {row['trained_on']}",
        row["seeds"] > 1 and f"{row['seeds']} seeds",
        row["uses_oracle"] and "uses the oracle",
    )
    return ", ".join(filter(None, parts))


def ranked(board: Board) -> list[list[Row]]:
    """Each policy's rows, the best on the default scenario first."""
    scenarios = list(board["options"])
    lead = scenarios.index("rayleigh") if "rayleigh" in scenarios else 0
    policies: dict[str, list[Row]] = {}
    for row in board["rows"]:
        policies.setdefault(row["policy"], []).append(row)
    return sorted(policies.values(), key=lambda rows: -rows[lead]["score"])


def grid(board: Board) -> list[list[str]]:
    """The header, then a line for each policy."""
    lines = [[rows[0]["policy"], *map(_cell, rows), note(rows[0])] for rows in ranked(board)]
    return [["policy", *board["options"], "note"], *lines]


def markdown_table(lines: Sequence[Iterable[str]]) -> str:
    header, *body = ([_markdown_text(cell) for cell in line] for line in lines)
    return "".join(f"| {' | '.join(line)} |\n" for line in (header, ["---"] * len(header), *body))


def markdown(board: Board) -> str:
    return f"## {title(board)}\n\n{_markdown_text(caption(board))}\n\n{markdown_table(grid(board))}"


def latex(board: Board) -> str:
    header, *body = (" & ".join(map(_latex_cell, line)) + r" \\" for line in grid(board))
    lines = [
        r"\begin{table*}\centering\scriptsize",
        rf"\caption{{{_latex_text(f'{title(board)}. {caption(board)}')}}}",
        rf"\begin{{tabular}}{{{'l' * (len(board['options']) + 2)}}}",
        *(r"\toprule", header, r"\midrule", *body, r"\bottomrule"),
        r"\end{tabular}",
        r"\end{table*}",
    ]
    return "\n".join(lines) + "\n"


def _cell(row: Row) -> str:
    has_bound = row["clairvoyant_score"] is not None and row["reference"] == "oracle"
    bound = f", bound {row['clairvoyant_score']:.3f}" if has_bound else ""
    return (
        f"{row['score']:.4f} ({row['score_low']:.3f}-{row['score_high']:.3f}), {percent(row['late_rate'])} late{bound}"
    )


def _markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", " ".join(text.split()))


def _latex_text(text: str) -> str:
    return "".join(_LATEX.get(mark, mark) for mark in " ".join(text.split()))


def _latex_cell(text: str) -> str:
    """Stacked at its commas, so that the table fits a page."""
    parts = [_latex_text(part) for part in text.split(", ")]
    return parts[0] if len(parts) == 1 else r"\begin{tabular}[t]{@{}l@{}}" + r"\\".join(parts) + r"\end{tabular}"
