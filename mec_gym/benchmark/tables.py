"""What a board's tables say in any format: captions, notes, the ranking, and the text of cells."""

from collections.abc import Callable, Sequence

from mec_gym.core import Objective
from mec_gym.core.reference import reference_kind
from mec_gym.scoring.report import UNDONE_MARK, UNDONE_TEXT
from mec_gym.scoring.summary import Board, Row
from mec_gym.support.formatting import figure, percent, si

LEAD_SCENARIO = "rayleigh"
BOUND_TEXT = "'bound' is the score against the clairvoyant bound, which knows every channel to come."
CAUSAL_TEXT = "'causal' is the score against a bound that no policy can pass without knowing the future."
TEACHERS = {"tries": "several tries at the same block", "gradients": "the model's gradients", "oracle": "the oracle"}


def title(board: Board) -> str:
    suite = "not the standard suite" if board["suite_version"] is None else f"suite {board['suite_version']}"
    return f"{board['env_id']} ({board['interface']}), {suite}"


def caption(board: Board) -> str:
    rows = board["rows"]
    bounded = [row for row in rows if not reference_kind(row["reference"]).is_optimum]
    sentences = (
        _score_sentence(board),
        "The time of a decision is shared over a batch.",
        any(row["seeds"] > 1 for row in rows)
        and "With several training seeds: their mean, and the span of their intervals.",
        seed_warning(board),
        any(row["clairvoyant_score"] is not None and row["reference"] == "oracle" for row in rows) and BOUND_TEXT,
        any(row["causal_score"] is not None for row in rows) and CAUSAL_TEXT,
        reference_warning(board),
        any(row["policy"] == "planner" for row in bounded) and "'planner' takes the oracle's place there.",
        # Only rows from version 0.1 leave `batched` open.
        any(row["policy"] == "oracle" and row["batched"] is None for row in bounded)
        and "'oracle' plans there as if blocks were independent.",
    )
    return " ".join(sentence for sentence in sentences if sentence)


def _score_sentence(board: Board) -> str:
    is_optimal = has_energy(board) or all(reference_kind(row["reference"]).is_optimum for row in board["rows"])
    score = "Score (1 is optimal)" if is_optimal else "Score (1 equals the reference)"
    late = f"the share of late {board['unit']}s"
    if board["episodes"] == 1:
        listed = f"{score} and {late}" if has_energy(board) else score
        return f"{listed}. One episode gives no interval."
    interval = f"its 95% interval over {board['episodes']:,} episodes"
    return f"{score}, {interval}, and {late}." if has_energy(board) else f"{score} and {interval}."


def has_energy(board: Board) -> bool:
    """Whether its rows have the energy and the late rate of a three-node task."""
    return all(row["energy_j"] is not None for row in board["rows"])


def objective_of(board: Board) -> Objective:
    data = board["objective"]
    return Objective(data["name"], data["unit"], data["maximise"])


def score_definition(board: Board) -> str:
    if has_energy(board):
        return (
            "A score is the oracle's total cost over the policy's, on the same blocks. Cost is energy plus a price on "
            "bits that are late or waiting."
        )
    nouns = dict.fromkeys(reference_kind(row["reference"]).noun for row in board["rows"])
    definition = objective_of(board).score_definition(" or ".join(nouns))
    return f"On {board['env_id']}, a score is {definition}, on the same blocks."


def value_caption(board: Board) -> str:
    start = f"Mean {objective_of(board).label} per {board['unit']}, which the score is made of"
    if not has_energy(board):
        return f"{start}."
    caption = f"{start}, with the energy in brackets."
    if any(row["leaves_work"] for row in board["rows"]):
        caption += f" {UNDONE_TEXT}"
    return caption


def value(board: Board, row: Row) -> str:
    """The mean of the objective, with any energy in brackets."""
    text = objective_of(board).text(row["value"])
    if row["energy_j"] is None:
        return text
    mark = UNDONE_MARK if row["leaves_work"] else ""
    return f"{text} ({si(row['energy_j'], 'J')}{mark})"


def lateness(row: Row) -> list[str]:
    return [] if row["late_rate"] is None else [f"{percent(row['late_rate'])} late"]


def reference_warning(board: Board) -> str:
    scenarios: dict[str, dict[str, None]] = {}
    for row in board["rows"]:
        kind = reference_kind(row["reference"])
        if not kind.is_optimum:
            scenarios.setdefault(kind.noun, {})[row["scenario"]] = None
    return " ".join(
        f"On {', '.join(names)} the causal optimum is not known, so scores there are against {noun}."
        for noun, names in scenarios.items()
    )


def seed_warning(board: Board) -> str:
    names = ", ".join(dict.fromkeys(row["policy"] for row in board["rows"] if row["shipped"]))
    return names and f"Each built-in agent here ({names}) is one seed, where the published leaderboard has three."


def training_steps(board: Board, row: Row) -> str:
    """Of an agent that recorded them, as in "48M". Without an environment, a step is one block that it learned from."""
    curves = board["curves"].get(row["policy"])
    return si(max(curve[-1]["steps"] for curve in curves), "", 2).replace(" ", "") if curves else ""


def note(board: Board, row: Row) -> str:
    teachers = [TEACHERS.get(name, name) for name in row["learned_from"].split(", ") if name]
    parts = (
        row["trained_on"] and f"trained on {row['trained_on']}",
        teachers and f"learned from {' and '.join(teachers)}",
        (steps := training_steps(board, row)) and f"{steps} steps",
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
    lines = []
    for text, rows in about.items():
        policies, scenarios = dict.fromkeys(r["policy"] for r in rows), dict.fromkeys(r["scenario"] for r in rows)
        is_everyone = len(rows) == sum(row["scenario"] in scenarios for row in board["rows"])
        who = "On" if is_everyone else f"{', '.join(policies)} on"
        lines.append(f"{who} {', '.join(scenarios)}: {text}")
    return lines


def lead_rows(board: Board) -> list[Row]:
    """The lead scenario's rows, best first."""
    return [row for rows in ranked(board) for row in rows if row["scenario"] == lead_scenario(board)]


def leaders(board: Board) -> list[Row | None]:
    """The best trained agent and the best rule on the lead scenario. Oracles are neither."""
    rows = lead_rows(board)
    agents = [row for row in rows if row["trained_on"] or row["learned_from"]]
    rules = [row for row in rows if row not in agents and not row["uses_oracle"]]
    return [next(iter(agents), None), next(iter(rules), None)]


def lead_scenario(board: Board) -> str:
    return LEAD_SCENARIO if LEAD_SCENARIO in board["options"] else next(iter(board["options"]))


def ranked(board: Board) -> list[list[Row]]:
    """Each policy's rows, the best on the lead scenario first. One that is not listed there follows the oracle."""
    policies: dict[str, list[Row]] = {}
    for row in board["rows"]:
        policies.setdefault(row["policy"], []).append(row)
    scores = {row["policy"]: row["score"] for row in board["rows"] if row["scenario"] == lead_scenario(board)}
    names = sorted(policies, key=lambda name: (-scores.get(name, scores.get("oracle", 0)), name not in scores))
    return [policies[name] for name in names]


def across(board: Board, rows: Sequence[Row]) -> list[Row | None]:
    """A policy's row for each scenario, or None where it is not listed, as `planner` is not on independent blocks."""
    return list(map({row["scenario"]: row for row in rows}.get, board["options"]))


def cells(board: Board, rows: Sequence[Row], cell: Callable[[Row], str]) -> list[str]:
    return ["-" if row is None else cell(row) for row in across(board, rows)]


def decision(rows: Sequence[Row]) -> str:
    """A policy's mean time for a decision, over the scenarios."""
    return si(sum(row["decision_time_s"] for row in rows) / len(rows), "s", 2)


def interval(row: Row) -> str:
    return _interval(row["score_low"], row["score_high"])


def _interval(low: float | None, high: float | None) -> str:
    if low is None or high is None:
        return ""
    decimals = 3 if high - low > 0.02 else 4
    return f"{low:.{decimals}f}-{high:.{decimals}f}"


def bounds(row: Row) -> list[str]:
    has_oracle = row["reference"] == "oracle"
    parts = []
    if has_oracle and row["clairvoyant_score"] is not None:
        parts.append(f"bound {row['clairvoyant_score']:.3f}")
    if row["causal_score"] is not None:
        causal = f"causal {row['causal_score']:.3f}"
        ends = _interval(row["causal_low"], row["causal_high"])
        parts.append(f"{causal} ({ends})" if ends else causal)
    return parts


def figures(row: Row) -> list[str]:
    return [" ".join(figure(name, value)) for name, value in row["figures"].items()]
