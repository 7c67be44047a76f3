"""Format a board in Markdown and in LaTeX.

A board gives two tables, one of scores and one of the objective's mean value. Each has a line for each policy and a
column for each scenario. A "grid" is a table as a list of lines of plain text cells, of which the first is the header.
"""

import re
from functools import partial

from mec_gym.benchmark import tables
from mec_gym.scoring.summary import Board, Row
from mec_gym.support.formatting import latex_text, markdown_text


def board_markdown(board: Board) -> str:
    """Return a board's heading, its table of scores, its notes and its table of values."""
    title = markdown_text(tables.title(board))
    parts = [f"## {title}\n", markdown_table(tables.score_caption(board), _score_grid(board))]

    notes = tables.board_notes(board)
    if notes:
        parts.append("".join(markdown_item(note) for note in notes))

    parts.append(markdown_table(tables.value_caption(board), _value_grid(board)))
    return "\n".join(parts)


def board_latex(board: Board) -> str:
    """Return a board's table of scores, with its notes, and its table of values."""
    title = tables.title(board)
    score_caption = f"{title}. {tables.score_caption(board)}"
    value_caption = f"{title}. {tables.value_caption(board)}"
    score_table = latex_table(score_caption, _score_grid(board), tables.board_notes(board), has_note_column=True)
    value_table = latex_table(value_caption, _value_grid(board), [])
    return score_table + value_table


def _score_grid(board: Board) -> list[list[str]]:
    grid = [["policy", *board["options"], "decision", "note"]]
    for rows in tables.ranked_policy_rows(board):
        cells = tables.scenario_cells(board, rows, _score_cell)
        grid.append([rows[0]["policy"], *cells, tables.decision_time_text(rows), tables.policy_note(board, rows[0])])
    return grid


def _value_grid(board: Board) -> list[list[str]]:
    grid = [["policy", *board["options"]]]
    for rows in tables.ranked_policy_rows(board):
        cells = tables.scenario_cells(board, rows, partial(_value_cell, board))
        grid.append([rows[0]["policy"], *cells])
    return grid


def _score_cell(row: Row) -> str:
    score = f"{row['score']:.4f}"
    interval = tables.score_interval_text(row)
    if interval:
        score += f" ({interval})"
    return ", ".join([score, *tables.late_rate_texts(row), *tables.bound_texts(row)])


def _value_cell(board: Board, row: Row) -> str:
    return ", ".join([tables.value_text(board, row), *tables.figure_texts(row)])


def markdown_table(caption: str, grid: list[list[str]]) -> str:
    """Return a caption and a table, with all their text escaped."""
    lines = []
    for cells in grid:
        lines.append(_markdown_line([markdown_text(cell) for cell in cells]))
    separator = _markdown_line(["---"] * len(grid[0]))
    lines.insert(1, separator)
    return markdown_text(caption) + "\n\n" + "".join(lines)


def _markdown_line(cells: list[str]) -> str:
    return "| " + " | ".join(cells) + " |\n"


def markdown_item(text: str) -> str:
    """Return `text` as an item of a list."""
    # A leading "#", "-" or "1." is escaped too, because it would start a heading or another list.
    escaped = re.sub(r"^(\d*)([-+#.)])", r"\1\\\2", markdown_text(text))
    return f"- {escaped}\n"


def latex_preamble(stamp: str, body: str) -> str:
    """Return a comment that gives the format's version, and says what is needed to compile `body`."""
    requirements = r"\usepackage{booktabs}"
    if not body.isascii():
        requirements += ", and XeLaTeX for names in other scripts"
    return f"% {stamp}. Needs {requirements}.\n"


def latex_table(caption: str, grid: list[list[str]], footnotes: list[str], has_note_column: bool = False) -> str:
    """Return a `table*` environment. With `has_note_column`, the last column holds running text, which is wrapped."""
    header = _latex_line(grid[0], has_note_column)
    body = [_latex_line(cells, has_note_column) for cells in grid[1:]]
    column_format = "l" * len(grid[0])

    lines = [
        r"\begin{table*}\centering\scriptsize",
        r"\caption{" + latex_text(caption) + "}",
        r"\begin{tabular}{" + column_format + "}",
        r"\toprule",
        header,
        r"\midrule",
        " \\addlinespace[2pt]\n".join(body),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    for footnote in footnotes:
        lines.append(r"\par\smallskip\parbox{\linewidth}{" + latex_text(footnote) + "}")
    lines.append(r"\end{table*}")
    return "\n".join(lines) + "\n"


def _latex_line(cells: list[str], has_note: bool) -> str:
    parts = [latex_text(cells[0])]
    parts.extend(_latex_cell(cell) for cell in cells[1:])
    if has_note:
        parts[-1] = r"\parbox[t]{3.4cm}{\raggedright " + latex_text(cells[-1]) + "}"
    return " & ".join(parts) + r" \\"


def _latex_cell(text: str) -> str:
    """Return a cell that is broken into lines at its commas and before its brackets, so that the table fits a page."""
    pieces = text.replace(" (", ", (").split(", ")
    lines = [latex_text(piece) for piece in pieces]
    if len(lines) == 1:
        return lines[0]
    return r"\begin{tabular}[t]{@{}l@{}}" + r"\\".join(lines) + r"\end{tabular}"
