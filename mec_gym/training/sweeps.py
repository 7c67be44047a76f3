"""Trains all the runs of a sweep file, in local processes or on a Dask cluster, and summarises them."""

from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Literal, TypeAlias, TypedDict

from mec_gym.support.checks import import_optional
from mec_gym.support.files import PathLike, check_writable, write_csv_by_name
from mec_gym.support.progress import progress_bar
from mec_gym.training.cluster import make_runner
from mec_gym.training.processes import call_catching_errors
from mec_gym.training.run_folder import RUN_FILE, check_run_folder, read_run
from mec_gym.training.sweep_file import SWEEP_VERSION, SweepJob, read_jobs
from mec_gym.training.sweep_jobs import FileContents, run_function_for, write_files

SUMMARY_FILE = "summary.csv"
Status: TypeAlias = Literal["done", "skipped", "failed"]


class SweepRow(TypedDict):
    """One run's row of the summary. Its score and late rate are those of its last checkpoint, or None if it failed."""

    algorithm: str
    scenario: str
    seed: int
    status: Status
    validation_score: float | None
    late_rate: float | None
    folder: str
    error: str | None
    late_price: float | str | None


def sweep(
    path: PathLike, out: PathLike, *, workers: int | None = None, scheduler: str | None = None, progress: bool = False
) -> list[SweepRow]:
    """Train every run of a sweep file into `out/ALGORITHM/SCENARIO/seed-N`.

    Finished runs are skipped and interrupted ones resume. A failed run gets the status `failed`, and the rest continue.
    Each local run has its own process, so a script must call this under `if __name__ == "__main__":`.

    Args:
        path: a TOML file that lists `algorithms`, `scenarios` and `seeds`. Each combination is a run.
        out: the folder for the runs and `summary.csv`.
        workers: the number of local processes. By default there is one for each core that this process may use.
        scheduler: the address of a Dask scheduler, to use in place of local processes.
        progress: show a progress bar.

    Returns:
        A dict for each run, as in `summary.csv`: its `algorithm`, `scenario`, `seed`, `folder` and `late_price` in
        J/bit; its `status`, which is `done`, `skipped` or `failed`; the `validation_score` and `late_rate` of its last
        checkpoint, or None if it failed; and its `error`, or None.

    Example:
        >>> from pathlib import Path
        >>> from mec_gym.training import sweep
        >>> study = "algorithms = ['imitation']\\nsteps = 512\\nrecipe.imitation.checkpoints = 1"
        >>> _ = Path("study.toml").write_text(study)
        >>> [(row["scenario"], row["seed"], row["status"]) for row in sweep("study.toml", "runs")]
        [('rayleigh', 0, 'done')]
        >>> sweep("study.toml", "runs")[0]["status"]
        'skipped'
    """
    runner = make_runner(workers, scheduler)
    is_local = scheduler is None
    summary_path = Path(out) / SUMMARY_FILE
    check_writable(summary_path)
    jobs = read_jobs(Path(path), Path(out), is_local)

    rows_by_folder = {job.folder: _summary_row(job, "skipped") for job in jobs if _is_finished(job)}
    waiting_jobs = {job.folder: job for job in jobs if job.folder not in rows_by_folder}
    if waiting_jobs:
        if is_local:
            import_optional("stable_baselines3", "train", "Training")
        functions = {folder: run_function_for(job, is_local) for folder, job in waiting_jobs.items()}
        with closing(runner(functions)) as outcomes, progress_bar("Runs", len(jobs), progress) as show_progress:
            show_progress(len(rows_by_folder))
            for folder, files, error in outcomes:
                rows_by_folder[folder] = _finish_job(waiting_jobs[folder], files, error)
                show_progress(len(rows_by_folder))

    rows = [rows_by_folder[job.folder] for job in jobs]
    write_csv_by_name(summary_path, list(SweepRow.__annotations__), rows, SWEEP_VERSION)
    return rows


def _is_finished(job: SweepJob) -> bool:
    run = check_run_folder(job.folder, job.settings)
    return run is not None and run["finished"]


def _finish_job(job: SweepJob, files: FileContents, error: str | None) -> SweepRow:
    """Write the files that a successful run sent back, and return the run's row of the summary."""
    if not error:
        _, error = call_catching_errors(partial(write_files, files, job.folder))
    status: Status = "failed" if error else "done"
    return _summary_row(job, status, error)


def _summary_row(job: SweepJob, status: Status, error: str | None = None) -> SweepRow:
    score = None
    late_rate = None
    if not error:
        curve = read_run(job.folder)["curve"]
        if not curve:
            raise ValueError(f"{job.folder / RUN_FILE} is damaged: the run is finished, but its curve is empty.")
        score = curve[-1]["score"]
        late_rate = curve[-1]["late_rate"]

    return {
        "algorithm": job.settings["algorithm"],
        "scenario": job.settings["options"]["scenario"]["name"],
        "seed": job.settings["seed"],
        "status": status,
        "validation_score": score,
        "late_rate": late_rate,
        "folder": str(job.folder),
        "error": error,
        "late_price": job.settings["options"].get("late_price"),
    }
