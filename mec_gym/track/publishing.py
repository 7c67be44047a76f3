"""Writes a study's tables, in the same formats as the leaderboard, and its figures."""

from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest
from pathlib import Path
from typing import TypeAlias

from mec_gym.benchmark.markup import latex_preamble, latex_table, markdown_item, markdown_table
from mec_gym.support.files import write_csv_by_name, write_text
from mec_gym.track.result import LearnerResult
from mec_gym.track.run import Run, table_row

# A grid is a table of texts, whose first row is the header.
Grid: TypeAlias = list[list[str]]

TABLES_VERSION = 1
CAPTION = (
    "Scores are rescaled so that random is 0 and the task's reference 1. The overall score is their mean, with a 95% "
    "interval from a stratified bootstrap over seeds, widened with Student's t to allow for the small number of seeds. "
    "IQM is the interquartile mean of the runs, and 'beats next' the chance that a run scores above one of the next "
    "learner's on that budget."
)
TASKS_CAPTION = "Each task's rescaled score, as the mean of the seeds."
_STAMP = f"mec-gym learning track, format version {TABLES_VERSION}"
_TABLE_SUFFIXES = ("csv", "md", "tex", "html")


def output_files(folder: Path) -> list[Path]:
    """Return every file that `write_outputs` may write."""
    tables = [folder / f"track.{suffix}" for suffix in _TABLE_SUFFIXES]
    return tables + _picture_files(folder, "profiles") + _picture_files(folder, "steps")


def _picture_files(folder: Path, name: str) -> list[Path]:
    return [folder / f"{name}.png", folder / f"{name}.pdf"]


def ranked(results: Sequence[LearnerResult]) -> list[LearnerResult]:
    """Sort the results by budget. Within a budget, those with more tasks come first, and then the higher scores.

    A result without an overall score comes last in its budget.
    """

    def sort_key(result: LearnerResult) -> tuple[int, bool, int, float]:
        has_failed = result.score is None
        return result.steps, has_failed, -len(result.task_scores), -(result.score or 0)

    return sorted(results, key=sort_key)


def overall_score_table(results: Sequence[LearnerResult]) -> Grid:
    """Return the table of overall scores, with a row for each learner and budget."""
    grid = [["learner", "steps", "score", "95% interval", "IQM", "beats next", "seeds", "learned from", "standing"]]
    results = ranked(results)
    for result, next_result in zip_longest(results, results[1:]):
        interval = "-" if result.low is None else f"{result.low:.3f} to {result.high:.3f}"
        grid.append(
            [
                result.learner,
                f"{result.steps:,}",
                _number_text(result.score),
                interval,
                _number_text(result.iqm),
                _number_text(_chance_of_beating_next(result, next_result), decimals=2),
                _seed_counts_text(result),
                result.learned_from or "-",
                result.standing,
            ]
        )
    return grid


def _chance_of_beating_next(result: LearnerResult, next_result: LearnerResult | None) -> float | None:
    """Return the table's "beats next", or None if the next row is not comparable."""
    if next_result is None or next_result.score is None:
        return None
    if next_result.steps != result.steps or not result.is_like(next_result):
        return None
    return result.chance_of_beating(next_result)


def _seed_counts_text(result: LearnerResult) -> str:
    """Return the number of seeds for each task, such as "5", or "3 or 5" if the tasks differ."""
    runs_by_task = Counter(run["env_id"] for run in result.runs)
    distinct_counts = sorted(set(runs_by_task.values()))
    return " or ".join(str(count) for count in distinct_counts)


def task_score_table(results: Sequence[LearnerResult]) -> Grid:
    """Return the table of each task's mean score, with a row for each learner and budget."""
    results = ranked(results)
    env_ids: list[str] = []
    for result in results:
        env_ids += [env_id for env_id in result.task_scores if env_id not in env_ids]

    task_names = [env_id.removeprefix("Mec").removesuffix("-v0") for env_id in env_ids]
    grid = [["learner", "steps", *task_names]]
    for result in results:
        cells = [_task_score_text(result, env_id) for env_id in env_ids]
        grid.append([result.learner, f"{result.steps:,}", *cells])
    return grid


def _task_score_text(result: LearnerResult, env_id: str) -> str:
    if env_id not in result.task_scores:
        return "-"
    seed_scores = result.task_scores[env_id]
    if len(seed_scores) == 0:
        return "failed"
    return _number_text(seed_scores.mean())


def _number_text(value: float | None, decimals: int = 3) -> str:
    return "-" if value is None else f"{value:.{decimals}f}"


def write_outputs(results: Sequence[LearnerResult], folder: Path) -> None:
    """Write the runs as CSV, the tables as Markdown, LaTeX and HTML, and the figures as PNG and PDF."""
    from mec_gym.benchmark.page import render_template

    grids_by_caption = {CAPTION: overall_score_table(results), TASKS_CAPTION: task_score_table(results)}
    notes = []
    for result in ranked(results):
        notes += result.notes

    _write_csv(folder / "track.csv", results)
    _write_markdown(folder / "track.md", grids_by_caption, notes)
    _write_latex(folder / "track.tex", grids_by_caption, notes)

    images = _save_figures(results, folder)
    template = Path(__file__).with_name("page.html")
    page = render_template(template, stamp=_STAMP, grids=grids_by_caption, notes=notes, images=images)
    write_text(folder / "track.html", page)


def _write_csv(path: Path, results: Sequence[LearnerResult]) -> None:
    rows = []
    for result in results:
        for run in result.runs:
            rows.append(table_row(run) | {"track_version": result.track_version})
    write_csv_by_name(path, [*Run.__annotations__, "track_version"], rows, TABLES_VERSION)


def _write_markdown(path: Path, grids_by_caption: dict[str, Grid], notes: list[str]) -> None:
    sections = [f"<!-- {_STAMP} -->\n"]
    for caption, grid in grids_by_caption.items():
        sections.append(markdown_table(caption, grid))
    sections.append("".join(markdown_item(note) for note in notes))
    write_text(path, "\n".join(sections))


def _write_latex(path: Path, grids_by_caption: dict[str, Grid], notes: list[str]) -> None:
    overall_table = latex_table(CAPTION, grids_by_caption[CAPTION], notes)
    tasks_table = latex_table(TASKS_CAPTION, grids_by_caption[TASKS_CAPTION], [])
    body = overall_table + tasks_table
    write_text(path, latex_preamble(_STAMP, body) + body)


def _save_figures(results: Sequence[LearnerResult], folder: Path) -> dict[str, str]:
    """Save the two figures, and return each under its title as an image for the HTML page."""
    from mec_gym.benchmark.page import figure_data_url
    from mec_gym.plots.column_figure import save_pictures
    from mec_gym.plots.learning import learning_figure, profiles_figure

    scored_results = [result for result in ranked(results) if result.score is not None]
    if not scored_results:
        return {}

    # Overall scores on different sets of tasks do not compare, so only the largest set is drawn.
    widest_result = max(scored_results, key=lambda result: len(result.task_scores))
    scores = {
        (result.steps, result.learner): list(result.task_scores.values())
        for result in scored_results
        if result.is_like(widest_result)
    }
    profiles = profiles_figure(scores)
    score_against_steps = learning_figure(scores)
    save_pictures(profiles, _picture_files(folder, "profiles"))
    save_pictures(score_against_steps, _picture_files(folder, "steps"))
    return {
        "Performance profiles": figure_data_url(profiles),
        "Score against steps": figure_data_url(score_against_steps),
    }
