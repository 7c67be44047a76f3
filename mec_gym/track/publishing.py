"""A study's tables, in the leaderboard's formats, and its figures."""

from collections.abc import Sequence
from pathlib import Path

from mec_gym.benchmark.markup import latex_preamble, latex_table, markdown_item, markdown_table
from mec_gym.support.files import write_csv_by_name, write_text
from mec_gym.track.result import LearnerResult
from mec_gym.track.run import Run, table_row

TABLES_VERSION = 1
CAPTION = (
    "Scores are rescaled so that random is 0 and the task's reference 1. The overall score is their mean, with a 95% "
    "stratified bootstrap interval over seeds. IQM is the interquartile mean of the runs, and 'beats next' the chance "
    "that a run scores above one of the next learner's on that budget."
)
TASKS_CAPTION = "Each task's rescaled score, as the mean of the seeds."
_STAMP = f"mec-gym learning track, format version {TABLES_VERSION}"


def output_files(folder: Path) -> list[Path]:
    tables = [folder / f"track.{suffix}" for suffix in ("csv", "md", "tex", "html")]
    return [*tables, *(folder / f"{name}.{suffix}" for name in ("profiles", "steps") for suffix in ("png", "pdf"))]


def ranked(results: Sequence[LearnerResult]) -> list[LearnerResult]:
    """By budget, then those on most tasks, then the best first."""
    return sorted(results, key=lambda one: (one.steps, one.score is None, -len(one.task_scores), -(one.score or 0)))


def overall_grid(results: Sequence[LearnerResult]) -> list[list[str]]:
    lines = [["learner", "steps", "score", "95% interval", "IQM", "beats next", "seeds", "learned from", "standing"]]
    results = ranked(results)
    for one, following in zip(results, [*results[1:], None], strict=True):
        chance = None
        if following and following.steps == one.steps and following.score is not None and one.is_like(following):
            chance = one.chance_of_beating(following)
        interval = "-" if one.low is None else f"{one.low:.3f} to {one.high:.3f}"
        seeds = sorted({sum(run["env_id"] == task for run in one.runs) for task in one.task_scores})
        figures = [_text(one.score), interval, _text(one.iqm), _text(chance, 2), " or ".join(map(str, seeds))]
        lines.append([one.learner, f"{one.steps:,}", *figures, one.learned_from or "-", one.standing])
    return lines


def tasks_grid(results: Sequence[LearnerResult]) -> list[list[str]]:
    tasks = [*dict.fromkeys(task for one in ranked(results) for task in one.task_scores)]
    lines = [["learner", "steps", *(task.removeprefix("Mec").removesuffix("-v0") for task in tasks)]]
    for one in ranked(results):
        cells = {task: _text(seeds.mean()) if len(seeds) else "failed" for task, seeds in one.task_scores.items()}
        lines.append([one.learner, f"{one.steps:,}", *(cells.get(task, "-") for task in tasks)])
    return lines


def _text(value: float | None, decimals: int = 3) -> str:
    return "-" if value is None else f"{value:.{decimals}f}"


def write_outputs(results: Sequence[LearnerResult], folder: Path) -> None:
    from mec_gym.benchmark.page import inline, rendered
    from mec_gym.plots.column_figure import save_pictures
    from mec_gym.plots.learning import learning_figure, profiles_figure

    csv, markdown, latex, html, *pictures = output_files(folder)
    notes = [note for one in ranked(results) for note in one.notes]
    tables = {CAPTION: overall_grid(results), TASKS_CAPTION: tasks_grid(results)}
    rows = [table_row(run) | {"track_version": result.track_version} for result in results for run in result.runs]
    write_csv_by_name(csv, [*Run.__annotations__, "track_version"], rows, TABLES_VERSION)
    parts = [f"<!-- {_STAMP} -->\n", *(markdown_table(*table) for table in tables.items())]
    write_text(markdown, "\n".join([*parts, "".join(map(markdown_item, notes))]))
    body = latex_table(CAPTION, tables[CAPTION], notes) + latex_table(TASKS_CAPTION, tables[TASKS_CAPTION], [])
    write_text(latex, latex_preamble(_STAMP, body) + body)

    # Overall scores on different tasks do not belong in one figure.
    scored, figures = [one for one in ranked(results) if one.score is not None], {}
    if scored := [one for one in scored if one.is_like(max(scored, key=lambda one: len(one.task_scores)))]:
        profiles = {(one.steps, one.learner): [*one.task_scores.values()] for one in scored}
        figures = {"Performance profiles": profiles_figure(profiles), "Score against steps": learning_figure(profiles)}
        for figure, paths in zip(figures.values(), (pictures[:2], pictures[2:]), strict=True):
            save_pictures(figure, paths)
    images = {title: inline(figure) for title, figure in figures.items()}
    page = Path(__file__).with_name("page.html")
    write_text(html, rendered(page, stamp=_STAMP, grids=tables, notes=notes, images=images))
