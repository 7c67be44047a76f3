"""A board in Markdown and LaTeX, as tables of scores and of the objective: policies down, scenarios across."""

import re
from functools import partial

from mec_gym.benchmark import tables
from mec_gym.scoring.summary import Board, Row
from mec_gym.support.formatting import latex_text, markdown_text


def markdown(board: Board) -> str:
    parts = (
        f"## {markdown_text(tables.title(board))}\n",
        markdown_table(tables.caption(board), _score_grid(board)),
        "".join(map(markdown_item, tables.notes(board))),
        markdown_table(tables.value_caption(board), _value_grid(board)),
    )
    return "\n".join(filter(None, parts))


def latex(board: Board) -> str:
    title = tables.title(board)
    scores = latex_table(f"{title}. {tables.caption(board)}", _score_grid(board), tables.notes(board), has_notes=True)
    return scores + latex_table(f"{title}. {tables.value_caption(board)}", _value_grid(board), [])


def _score_grid(board: Board) -> list[list[str]]:
    """The header, then a line for each policy."""
    lines = [["policy", *board["options"], "decision", "note"]]
    for rows in tables.ranked(board):
        cells = tables.cells(board, rows, _score_cell)
        lines.append([rows[0]["policy"], *cells, tables.decision(rows), tables.note(board, rows[0])])
    return lines


def _value_grid(board: Board) -> list[list[str]]:
    cell = partial(_value_cell, board)
    lines = [[rows[0]["policy"], *tables.cells(board, rows, cell)] for rows in tables.ranked(board)]
    return [["policy", *board["options"]], *lines]


def _score_cell(row: Row) -> str:
    score, interval = f"{row['score']:.4f}", tables.interval(row)
    return ", ".join([f"{score} ({interval})" if interval else score, *tables.lateness(row), *tables.bounds(row)])


def _value_cell(board: Board, row: Row) -> str:
    return ", ".join([tables.value(board, row), *tables.figures(row)])


def markdown_table(caption: str, grid: list[list[str]]) -> str:
    header, *body = ([markdown_text(cell) for cell in line] for line in grid)
    table = "".join(f"| {' | '.join(line)} |\n" for line in (header, ["---"] * len(header), *body))
    return f"{markdown_text(caption)}\n\n{table}"


def markdown_item(text: str) -> str:
    """What starts it must not open a heading or another list."""
    return "- " + re.sub(r"^(\d*)([-+#.)])", r"\1\\\2", markdown_text(text)) + "\n"


def latex_preamble(stamp: str, body: str) -> str:
    needs = r"\usepackage{booktabs}" + ("" if body.isascii() else ", and XeLaTeX for names in other scripts")
    return f"% {stamp}. Needs {needs}.\n"


def latex_table(text: str, table: list[list[str]], footnotes: list[str], has_notes: bool = False) -> str:
    header, *body = (" & ".join(_latex_line(line, has_notes)) + r" \\" for line in table)
    lines = [
        r"\begin{table*}\centering\scriptsize",
        rf"\caption{{{latex_text(text)}}}",
        r"\begin{tabular}{" + "l" * len(table[0]) + "}",
        *(r"\toprule", header, r"\midrule", " \\addlinespace[2pt]\n".join(body), r"\bottomrule"),
        r"\end{tabular}",
        *(rf"\par\smallskip\parbox{{\linewidth}}{{{latex_text(note)}}}" for note in footnotes),
        r"\end{table*}",
    ]
    return "\n".join(lines) + "\n"


def _latex_line(line: list[str], has_note: bool) -> list[str]:
    parts = [latex_text(line[0]), *map(_latex_cell, line[1:])]
    if has_note:
        parts[-1] = rf"\parbox[t]{{3.4cm}}{{\raggedright {latex_text(line[-1])}}}"
    return parts


def _latex_cell(text: str) -> str:
    """Stacked at its commas and brackets, so that the table fits a page."""
    parts = [latex_text(part) for part in text.replace(" (", ", (").split(", ")]
    return parts[0] if len(parts) == 1 else r"\begin{tabular}[t]{@{}l@{}}" + r"\\".join(parts) + r"\end{tabular}"
