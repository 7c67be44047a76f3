"""The columns of one row of a curve's table, from a method's reports at one value."""

from mec_gym.scoring.intervals import NO_INTERVAL, Interval, ratio_interval
from mec_gym.scoring.methods import MethodResults
from mec_gym.scoring.report import Report, episode_totals
from mec_gym.scoring.summary import Row, board_row, enclosing_interval, mean_of
from mec_gym.support.checks import Array

# These columns are there only if the task has such a bound.
_BOUND_COLUMNS = ("clairvoyant_score", "causal_score", "causal_low", "causal_high")


def result_columns(label: str, method: MethodResults) -> dict[str, object]:
    """Return the results in one row of the table, by column and in the table's order."""
    row = board_row(label, method)
    first_report = method.reports[0]
    columns: dict[str, object] = {"score": row["score"], "score_low": row["score_low"], "score_high": row["score_high"]}
    if first_report.has_energy:
        columns |= _energy_columns(row, method.reports)
    else:
        columns |= _objective_columns(row, method.reports)

    for name in _BOUND_COLUMNS:
        if row.get(name) is not None:
            columns[name] = row.get(name)
    if first_report.has_energy:
        columns["undone_j"] = mean_of(method.reports, "undone_j")
    columns |= row["figures"]
    if first_report.has_energy:
        columns["late_price"] = first_report.options["late_price"]
    return columns | {
        "seeds": row["seeds"],
        "episodes": first_report.episodes,
        "env_id": first_report.env_id,
        "unit": first_report.unit,
        "reference": first_report.reference,
        "notes": " ".join(row["notes"]),
    }


def _objective_columns(row: Row, reports: list[Report]) -> dict[str, object]:
    objective = reports[0].objective
    low, high = _value_interval(reports)
    return {
        objective.name: row["value"],
        f"{objective.name}_low": low,
        f"{objective.name}_high": high,
        f"reference_{objective.name}": mean_of(reports, "reference_value"),
        "objective": objective.name,
        "objective_unit": objective.unit,
        "decision_time_s": row["decision_time_s"],
    }


def _energy_columns(row: Row, reports: list[Report]) -> dict[str, object]:
    energy_intervals = []
    for report in reports:
        totals = episode_totals(report)
        assert totals.energy_j is not None
        energy_intervals.append(_interval_of_mean(totals.energy_j, totals.units))
    energy_low_j, energy_high_j = enclosing_interval(energy_intervals)
    cost_low_j, cost_high_j = _value_interval(reports)
    return {
        "energy_j": row["energy_j"],
        "energy_low_j": energy_low_j,
        "energy_high_j": energy_high_j,
        "cost_j": row["cost_j"],
        "cost_low_j": cost_low_j,
        "cost_high_j": cost_high_j,
        "leaves_work": row["leaves_work"],
        "late_rate": row["late_rate"],
        "outage_rate": row["outage_rate"],
        "decision_time_s": row["decision_time_s"],
        "oracle_energy_j": mean_of(reports, "oracle_energy_j"),
        "oracle_cost_j": mean_of(reports, "oracle_cost_j"),
    }


def _value_interval(reports: list[Report]) -> Interval:
    """Return the interval of the objective's mean. A sample too small for a score's interval is too small for this."""
    seed_totals = [episode_totals(report) for report in reports]
    if any(totals.episodes_needed for totals in seed_totals):
        return NO_INTERVAL
    return enclosing_interval(_interval_of_mean(totals.value, totals.units) for totals in seed_totals)


def _interval_of_mean(episode_sums: Array, episode_units: Array) -> Interval:
    if len(episode_sums) > 1 and not episode_sums.any():
        return 0.0, 0.0
    return ratio_interval(episode_sums, episode_units)
