"""A board as tables of scores and of costs: policies down, scenarios across."""

from collections.abc import Iterable, Sequence

from mec_gym.scoring.rows import Board, Row
from mec_gym.support.readable import figure, latex_text, markdown_text, percent, si

LEAD_SCENARIO = "rayleigh"
BOUND_TEXT = "'bound' is the score against the clairvoyant bound, which knows every channel to come."
CAUSAL_TEXT = "'causal' is the score against a bound that no policy can pass without knowing the future."
_TEACHERS = {"tries": "several tries at the same block", "gradients": "the model's gradients", "oracle": "the oracle"}


def title(board: Board) -> str:
    suite = "not the standard suite" if board["suite_version"] is None else f"suite {board['suite_version']}"
    return f"{board['env_id']} ({board['interface']}), {suite}"


def caption(board: Board) -> str:
    rows, late = board["rows"], f"the share of late {board['unit']}s"
    unknown = ", ".join(dict.fromkeys(row["scenario"] for row in rows if row["reference"] != "oracle"))
    sentences = (
        f"Score (1 is optimal), its 95% interval over {board['episodes']:,} episodes, and {late}."
        if board["episodes"] > 1
        else f"Score (1 is optimal) and {late}. One episode gives no interval.",
        "The time of a decision is shared over a batch.",
        any(row["seeds"] > 1 for row in rows)
        and "With several training seeds: their mean, and the span of their intervals.",
        seed_warning(board),
        any(row["clairvoyant_score"] is not None and row["reference"] == "oracle" for row in rows) and BOUND_TEXT,
        any(row["causal_score"] is not None for row in rows) and CAUSAL_TEXT,
        unknown
        and f"On {unknown} the causal optimum is not known, so scores there are against a bound, and 'oracle' "
        "plans as if blocks were independent.",
    )
    return " ".join(sentence for sentence in sentences if sentence)


def cost_caption(board: Board) -> str:
    return f"Mean cost per {board['unit']}, which the score is made of, with the energy in brackets."


def seed_warning(board: Board) -> str:
    names = ", ".join(dict.fromkeys(row["policy"] for row in board["rows"] if row["shipped"]))
    return names and f"Each built-in agent here ({names}) is one seed, where the published leaderboard has three."


def note(row: Row) -> str:
    teachers = [_TEACHERS.get(name, name) for name in row["learned_from"].split(", ") if name]
    parts = (
        row["trained_on"] and f"trained on {row['trained_on']}",
        teachers and f"learned from {' and '.join(teachers)}",
        f"{row['seeds']} seeds" if row["seeds"] > 1 else bool(row["trained_on"] or teachers) and "one seed",
        row["uses_oracle"] and "the oracle" not in teachers and "uses the oracle",
        row["batched"] is False and "not batched",
    )
    return ", ".join(part for part in parts if isinstance(part, str) and part)


def notes(board: Board) -> list[str]:
    """Each of the rows' notes once, after the scenarios and policies that it is about."""
    about: dict[str, list[Row]] = {}
    for row in board["rows"]:
        for text in row["notes"]:
            about.setdefault(text, []).append(row)
    everyone, lines = {row["policy"] for row in board["rows"]}, []
    for text, rows in about.items():
        policies, scenarios = dict.fromkeys(r["policy"] for r in rows), dict.fromkeys(r["scenario"] for r in rows)
        who = "On" if {*policies} == everyone else f"{', '.join(policies)} on"
        lines.append(f"{who} {', '.join(scenarios)}: {text}")
    return lines


def lead_column(board: Board) -> int:
    scenarios = list(board["options"])
    return scenarios.index(LEAD_SCENARIO) if LEAD_SCENARIO in scenarios else 0


def ranked(board: Board) -> list[list[Row]]:
    """Each policy's rows, the best on the default scenario first."""
    policies: dict[str, list[Row]] = {}
    for row in board["rows"]:
        policies.setdefault(row["policy"], []).append(row)
    return sorted(policies.values(), key=lambda rows: -rows[lead_column(board)]["score"])


def decision(rows: Sequence[Row]) -> str:
    """A policy's mean time for a decision, over the scenarios."""
    return si(sum(row["decision_time_s"] for row in rows) / len(rows), "s", 2)


def interval(row: Row) -> str:
    low, high = row["score_low"], row["score_high"]
    if low is None or high is None:
        return ""
    decimals = 3 if high - low > 0.02 else 4
    return f"{low:.{decimals}f}-{high:.{decimals}f}"


def bounds(row: Row) -> list[str]:
    clairvoyant = row["clairvoyant_score"] if row["reference"] == "oracle" else None
    scores = {"bound": clairvoyant, "causal": row["causal_score"]}
    return [f"{name} {score:.3f}" for name, score in scores.items() if score is not None]


def figures(row: Row) -> list[str]:
    return [" ".join(figure(name, value)) for name, value in row["figures"].items()]


def grid(board: Board) -> list[list[str]]:
    """The header, then a line for each policy."""
    lines = [[rows[0]["policy"], *map(_cell, rows), decision(rows), note(rows[0])] for rows in ranked(board)]
    return [["policy", *board["options"], "decision", "note"], *lines]


def cost_grid(board: Board) -> list[list[str]]:
    return [["policy", *board["options"]], *([rows[0]["policy"], *map(_cost_cell, rows)] for rows in ranked(board))]


def _cell(row: Row) -> str:
    score = f"{row['score']:.4f}" + (interval(row) and f" ({interval(row)})")
    return ", ".join([score, f"{percent(row['late_rate'])} late", *bounds(row)])


def _cost_cell(row: Row) -> str:
    return ", ".join([f"{si(row['cost_j'], 'J')} ({si(row['energy_j'], 'J')})", *figures(row)])


def markdown_table(lines: Sequence[Iterable[str]]) -> str:
    header, *body = ([markdown_text(cell) for cell in line] for line in lines)
    return "".join(f"| {' | '.join(line)} |\n" for line in (header, ["---"] * len(header), *body))


def markdown(board: Board) -> str:
    parts = (
        f"## {title(board)}\n\n{markdown_text(caption(board))}\n\n{markdown_table(grid(board))}",
        "".join(f"- {markdown_text(line)}\n" for line in notes(board)),
        f"{cost_caption(board)}\n\n{markdown_table(cost_grid(board))}",
    )
    return "\n".join(filter(None, parts))


def latex(board: Board) -> str:
    scores = _latex_table(f"{title(board)}. {caption(board)}", grid(board), notes(board), has_notes=True)
    return scores + _latex_table(f"{title(board)}. {cost_caption(board)}", cost_grid(board), [], has_notes=False)


def _latex_table(text: str, cells: list[list[str]], footnotes: list[str], has_notes: bool) -> str:
    header, *body = (" & ".join(_latex_line(line, has_notes)) + r" \\" for line in cells)
    lines = [
        r"\begin{table*}\centering\scriptsize",
        rf"\caption{{{latex_text(text)}}}",
        r"\begin{tabular}{" + "l" * len(cells[0]) + "}",
        *(r"\toprule", header, r"\midrule", " \\addlinespace[2pt]\n".join(body), r"\bottomrule"),
        r"\end{tabular}",
        *(rf"\par\smallskip\parbox{{\linewidth}}{{{latex_text(note)}}}" for note in footnotes),
        r"\end{table*}",
    ]
    return "\n".join(lines) + "\n"


def _latex_line(line: list[str], has_note: bool) -> list[str]:
    cells = [latex_text(line[0]), *map(_latex_cell, line[1:])]
    if has_note:
        cells[-1] = rf"\parbox[t]{{3.4cm}}{{\raggedright {latex_text(line[-1])}}}"
    return cells


def _latex_cell(text: str) -> str:
    """Stacked at its commas and brackets, so that the table fits a page."""
    parts = [latex_text(part) for part in text.replace(" (", ", (").split(", ")]
    return parts[0] if len(parts) == 1 else r"\begin{tabular}[t]{@{}l@{}}" + r"\\".join(parts) + r"\end{tabular}"
