"""Many runs, on local processes or a Dask cluster."""

from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Literal, TypeAlias, TypedDict

from mec_gym.support.checks import require
from mec_gym.support.files import PathLike, check_writable, write_csv_by_name
from mec_gym.support.progress import progress_bar
from mec_gym.training.cluster import runner
from mec_gym.training.processes import attempt
from mec_gym.training.run_folder import RUN_FILE, read_run, stored_run
from mec_gym.training.sweep_file import SWEEP_VERSION, Job, read_jobs
from mec_gym.training.sweep_jobs import unpack, work_for

SUMMARY_FILE = "summary.csv"
Status: TypeAlias = Literal["done", "skipped", "failed"]


class SweepRow(TypedDict):
    """One run. The score and the late rate are those of its last checkpoint, and None if it failed."""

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

    Finished runs are skipped and interrupted ones resume. A failed run gets the status `failed`, and the rest go on.
    Local runs have processes of their own, so a script calls this under `if __name__ == "__main__":`.

    Args:
        path: a TOML file that lists `algorithms`, `scenarios` and `seeds`. Each combination is a run.
        out: the folder for the runs and `summary.csv`.
        workers: local processes; by default one for each core that this process may use.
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
    run_all, is_local = runner(workers, scheduler), scheduler is None
    check_writable(Path(out) / SUMMARY_FILE)
    jobs = read_jobs(Path(path), Path(out), is_local)
    rows = {job.folder: _row(job, "skipped") for job in jobs if _is_finished(job)}
    if waiting := {job.folder: job for job in jobs if job.folder not in rows}:
        if is_local:
            require("stable_baselines3", "train", "Training")
        outcomes = run_all({folder: work_for(job, is_local) for folder, job in waiting.items()})
        with closing(outcomes), progress_bar("Runs", len(jobs), progress) as update:
            update(len(rows))
            for folder, files, error in outcomes:
                error = error or attempt(partial(unpack, files, folder))[1]
                rows[folder] = _row(waiting[folder], "failed" if error else "done", error)
                update(len(rows))
    summary = [rows[job.folder] for job in jobs]
    write_csv_by_name(Path(out) / SUMMARY_FILE, list(SweepRow.__annotations__), summary, SWEEP_VERSION)
    return summary


def _is_finished(job: Job) -> bool:
    run = stored_run(job.folder, job.settings)
    return run is not None and run["finished"]


def _row(job: Job, status: Status, error: str | None = None) -> SweepRow:
    if not (curve := [{"score": None, "late_rate": None}] if error else read_run(job.folder)["curve"]):
        raise ValueError(f"{job.folder / RUN_FILE} is damaged: the run is finished, but its curve is empty.")
    return {
        "algorithm": job.settings["algorithm"],
        "scenario": job.settings["options"]["scenario"]["name"],
        "seed": job.settings["seed"],
        "status": status,
        "validation_score": curve[-1]["score"],
        "late_rate": curve[-1]["late_rate"],
        "folder": str(job.folder),
        "error": error,
        "late_price": job.settings["options"].get("late_price"),
    }
