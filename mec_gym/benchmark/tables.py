"""The content of a board's tables in every format: captions, notes, the ranking, and the text of cells.

A board has one row of results for each policy and scenario. Its policies are ranked by their score on one scenario,
which is called the lead scenario.
"""

from collections.abc import Callable, Iterable, Sequence

from mec_gym.core import Objective
from mec_gym.core.reference import reference_kind
from mec_gym.scoring.report import UNDONE_MARK, UNDONE_TEXT
from mec_gym.scoring.summary import Board, Row
from mec_gym.support.formatting import format_named_value, format_percent, format_si

LEAD_SCENARIO = "rayleigh"
BOUND_TEXT = "'bound' is the score against the clairvoyant bound, which knows every channel to come."
CAUSAL_TEXT = "'causal' is the score against a bound that no policy can pass without knowing the future."
# These are the words for the values of a row's `learned_from`. Any other value is shown as it is.
TRAINING_SIGNALS = {
    "tries": "several tries at the same block",
    "gradients": "the model's gradients",
    "oracle": "the oracle",
}
# An interval wider than this is shown with three decimals instead of four.
_WIDE_INTERVAL = 0.02


def title(board: Board) -> str:
    suite = "not the standard suite" if board["suite_version"] is None else f"suite {board['suite_version']}"
    return f"{board['env_id']} ({board['interface']}), {suite}"


def score_caption(board: Board) -> str:
    """Return the caption of the table of scores, which explains only what this board's table contains."""
    rows = board["rows"]
    sentences = [_score_sentence(board), "The time of a decision is shared over a batch."]
    if any(row["seeds"] > 1 for row in rows):
        sentences.append("With several training seeds: their mean, and the span of their intervals.")
    sentences.append(seed_warning(board))

    if any(_shows_clairvoyant_score(row) for row in rows):
        sentences.append(BOUND_TEXT)
    if any(row["causal_score"] is not None for row in rows):
        sentences.append(CAUSAL_TEXT)
    sentences.append(reference_warning(board))

    rows_without_optimum = [row for row in rows if not _is_scored_against_optimum(row)]
    if any(row["policy"] == "planner" for row in rows_without_optimum):
        sentences.append("'planner' takes the oracle's place there.")
    # Only rows that version 0.1 wrote have None for `batched`, and its oracle ignored the channels' correlation.
    if any(row["policy"] == "oracle" and row["batched"] is None for row in rows_without_optimum):
        sentences.append("'oracle' plans there as if blocks were independent.")

    return " ".join(sentence for sentence in sentences if sentence)


def _score_sentence(board: Board) -> str:
    """Return the sentence that lists what a cell of the table of scores holds."""
    if has_energy(board) or all(_is_scored_against_optimum(row) for row in board["rows"]):
        score = "Score (1 is optimal)"
    else:
        score = "Score (1 equals the reference)"
    late_share = f"the share of late {board['unit']}s"

    if board["episodes"] == 1:
        contents = f"{score} and {late_share}" if has_energy(board) else score
        return f"{contents}. One episode gives no interval."

    interval = f"its 95% interval over {board['episodes']:,} episodes"
    if has_energy(board):
        return f"{score}, {interval}, and {late_share}."
    return f"{score} and {interval}."


def _is_scored_against_optimum(row: Row) -> bool:
    return reference_kind(row["reference"]).is_optimum


def _shows_clairvoyant_score(row: Row) -> bool:
    """Return whether the row has a score against the clairvoyant bound besides its score against the oracle."""
    return row["reference"] == "oracle" and row["clairvoyant_score"] is not None


def _distinct(names: Iterable[str]) -> list[str]:
    """Return each name once, in order of first appearance."""
    return list(dict.fromkeys(names))


def has_energy(board: Board) -> bool:
    """Return whether the board's rows have the energy and the late rate of a three-node task."""
    return all(row["energy_j"] is not None for row in board["rows"])


def objective_of(board: Board) -> Objective:
    data = board["objective"]
    return Objective(data["name"], data["unit"], data["maximise"])


def score_definition(board: Board) -> str:
    """Return the sentences that say how this board's scores are computed."""
    if has_energy(board):
        return (
            "A score is the oracle's total cost over the policy's, on the same blocks. Cost is energy plus a price on "
            "bits that are late or waiting."
        )
    references = _distinct(reference_kind(row["reference"]).noun for row in board["rows"])
    definition = objective_of(board).score_definition(" or ".join(references))
    return f"On {board['env_id']}, a score is {definition}, on the same blocks."


def value_caption(board: Board) -> str:
    """Return the caption of the table of the objective's mean values."""
    label = objective_of(board).label
    caption = f"Mean {label} per {board['unit']}, which the score is made of"
    if not has_energy(board):
        return f"{caption}."

    caption += ", with the energy in brackets."
    if any(row["leaves_work"] for row in board["rows"]):
        caption += f" {UNDONE_TEXT}"
    return caption


def reference_warning(board: Board) -> str:
    """Return sentences that name the scenarios whose reference is not the optimum, or "" if there are none."""
    scenarios_by_reference: dict[str, list[str]] = {}
    for row in board["rows"]:
        kind = reference_kind(row["reference"])
        if not kind.is_optimum:
            scenarios_by_reference.setdefault(kind.noun, []).append(row["scenario"])

    sentences = []
    for reference, scenarios in scenarios_by_reference.items():
        names = ", ".join(_distinct(scenarios))
        sentences.append(f"On {names} the causal optimum is not known, so scores there are against {reference}.")
    return " ".join(sentences)


def seed_warning(board: Board) -> str:
    """Return a sentence that names the built-in agents, which have one training seed, or "" if there are none."""
    names = ", ".join(_distinct(row["policy"] for row in board["rows"] if row["shipped"]))
    if not names:
        return ""
    return f"Each built-in agent here ({names}) is one seed, where the published leaderboard has three."


def training_steps_text(board: Board, row: Row) -> str:
    """Return how many steps the row's agent was trained for, as in "48M", or "" if it did not record that.

    For an agent that learned without an environment, a step is one block that it learned from.
    """
    seed_curves = board["curves"].get(row["policy"])
    if not seed_curves:
        return ""
    steps = max(curve[-1]["steps"] for curve in seed_curves)
    return format_si(steps, "", 2).replace(" ", "")


def policy_note(board: Board, row: Row) -> str:
    """Return how the row's policy was trained and played, as in "trained on rayleigh, 8M steps, 3 seeds"."""
    parts = []
    if row["trained_on"]:
        parts.append(f"trained on {row['trained_on']}")

    signals = [TRAINING_SIGNALS.get(name, name) for name in row["learned_from"].split(", ") if name]
    if signals:
        parts.append("learned from " + " and ".join(signals))

    steps = training_steps_text(board, row)
    if steps:
        parts.append(f"{steps} steps")

    if row["seeds"] > 1:
        parts.append(f"{row['seeds']} seeds")
    elif row["trained_on"] or signals:
        parts.append("one seed")

    if row["uses_oracle"] and TRAINING_SIGNALS["oracle"] not in signals:
        parts.append("uses the oracle")
    if row["batched"] is False:
        parts.append("not batched")
    return ", ".join(parts)


def board_notes(board: Board) -> list[str]:
    """Return each of the rows' notes once, preceded by the policies and the scenarios that it applies to."""
    rows_by_note: dict[str, list[Row]] = {}
    for row in board["rows"]:
        for note in row["notes"]:
            rows_by_note.setdefault(note, []).append(row)

    lines = []
    for note, rows in rows_by_note.items():
        scenarios = _distinct(row["scenario"] for row in rows)
        scenario_names = ", ".join(scenarios)
        policy_names = ", ".join(_distinct(row["policy"] for row in rows))

        rows_on_those_scenarios = [row for row in board["rows"] if row["scenario"] in scenarios]
        applies_to_every_policy = len(rows) == len(rows_on_those_scenarios)
        if applies_to_every_policy:
            lines.append(f"On {scenario_names}: {note}")
        else:
            lines.append(f"{policy_names} on {scenario_names}: {note}")
    return lines


def lead_scenario(board: Board) -> str:
    """Return the scenario by which the board is ranked."""
    scenarios = list(board["options"])
    return LEAD_SCENARIO if LEAD_SCENARIO in scenarios else scenarios[0]


def ranked_policy_rows(board: Board) -> list[list[Row]]:
    """Return each policy's rows, starting with the policy that is best on the lead scenario.

    A policy that has no row on the lead scenario is placed just after the oracle.
    """
    lead = lead_scenario(board)
    rows_by_policy: dict[str, list[Row]] = {}
    lead_scores = {}
    for row in board["rows"]:
        rows_by_policy.setdefault(row["policy"], []).append(row)
        if row["scenario"] == lead:
            lead_scores[row["policy"]] = row["score"]
    oracle_score = lead_scores.get("oracle", 0)

    def rank(policy: str) -> tuple[float, bool]:
        is_absent = policy not in lead_scores
        score = lead_scores.get(policy, oracle_score)
        return -score, is_absent

    return [rows_by_policy[policy] for policy in sorted(rows_by_policy, key=rank)]


def lead_rows(board: Board) -> list[Row]:
    """Return the rows of the lead scenario, from the best score to the worst."""
    lead = lead_scenario(board)
    selected: list[Row] = []
    for rows in ranked_policy_rows(board):
        selected.extend(row for row in rows if row["scenario"] == lead)
    return selected


def best_agent_and_rule(board: Board) -> tuple[Row | None, Row | None]:
    """Return the rows of the best trained agent and the best rule on the lead scenario. An oracle is neither."""
    agents = []
    rules = []
    for row in lead_rows(board):
        if row["trained_on"] or row["learned_from"]:
            agents.append(row)
        elif not row["uses_oracle"]:
            rules.append(row)

    best_agent = agents[0] if agents else None
    best_rule = rules[0] if rules else None
    return best_agent, best_rule


def rows_by_scenario(board: Board, rows: Sequence[Row]) -> list[Row | None]:
    """Return one policy's rows in the order of the board's scenarios, with None for a scenario where it has none.

    For example, `planner` is not scored on scenarios with independent blocks.
    """
    row_of_scenario = {row["scenario"]: row for row in rows}
    return [row_of_scenario.get(scenario) for scenario in board["options"]]


def scenario_cells(board: Board, rows: Sequence[Row], format_cell: Callable[[Row], str]) -> list[str]:
    """Return one policy's cell for each scenario, with "-" where it has no row."""
    return ["-" if row is None else format_cell(row) for row in rows_by_scenario(board, rows)]


def decision_time_text(rows: Sequence[Row]) -> str:
    """Return one policy's time for a decision, averaged over the scenarios."""
    mean_time_s = sum(row["decision_time_s"] for row in rows) / len(rows)
    return format_si(mean_time_s, "s", 2)


def value_text(board: Board, row: Row) -> str:
    """Return the mean of the objective, followed by the energy in brackets if the row has one."""
    value = objective_of(board).text(row["value"])
    if row["energy_j"] is None:
        return value

    energy = format_si(row["energy_j"], "J")
    if row["leaves_work"]:
        energy += UNDONE_MARK
    return f"{value} ({energy})"


def score_interval_text(row: Row) -> str:
    """Return the 95% interval of the score, or "" if there is none."""
    return _interval_text(row["score_low"], row["score_high"])


def _interval_text(low: float | None, high: float | None) -> str:
    if low is None or high is None:
        return ""
    decimals = 3 if high - low > _WIDE_INTERVAL else 4
    return f"{low:.{decimals}f}-{high:.{decimals}f}"


def late_rate_texts(row: Row) -> list[str]:
    """Return the late rate as the only item of a list, which is empty if the task has no late rate."""
    if row["late_rate"] is None:
        return []
    return [f"{format_percent(row['late_rate'])} late"]


def bound_texts(row: Row) -> list[str]:
    """Return the row's scores against the clairvoyant bound and the causal bound, as far as it has them."""
    texts = []
    if _shows_clairvoyant_score(row):
        texts.append(f"bound {row['clairvoyant_score']:.3f}")

    if row["causal_score"] is not None:
        causal = f"causal {row['causal_score']:.3f}"
        interval = _interval_text(row["causal_low"], row["causal_high"])
        if interval:
            causal += f" ({interval})"
        texts.append(causal)
    return texts


def figure_texts(row: Row) -> list[str]:
    """Return the figures that only this task has, each as in "wait 39 ms"."""
    return [" ".join(format_named_value(name, value)) for name, value in row["figures"].items()]
