"""Many runs, on local processes or a Dask cluster."""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from mec_gym.scoring.run_folder import RUN_FILE, read_run
from mec_gym.support.checks import require, whole
from mec_gym.support.cores import usable_cores
from mec_gym.support.files import PathLike, write_csv
from mec_gym.support.progress import progress_bar
from mec_gym.training.cluster import run_on_cluster
from mec_gym.training.settings import check_same_settings
from mec_gym.training.sweep_file import SWEEP_VERSION, Job, read_jobs

SUMMARY_FILE = "summary.csv"


def sweep(
    path: PathLike, out: PathLike, *, workers: int | None = None, scheduler: str | None = None, progress: bool = False
) -> list[dict[str, Any]]:
    """Train every run of a sweep file into `out/ALGORITHM/SCENARIO/seed-N`, and return one summary row for each.

    Finished runs are skipped and interrupted ones resume. A failed run gets the status `failed`, and the rest go on.

    Args:
        path: the sweep file.
        out: the folder for the runs and `summary.csv`.
        workers: local processes; by default one for each core.
        scheduler: the address of a Dask scheduler, to use in place of local processes.
        progress: show a progress bar.
    """
    jobs = read_jobs(Path(path), Path(out))
    if scheduler is not None and workers is not None:
        raise ValueError("Give workers or a scheduler, not both: a cluster uses all its own workers.")
    workers = whole("workers", usable_cores() if workers is None else workers, 1, 1024)
    rows = {job.folder: _row(job, "skipped") for job in jobs if _is_finished(job)}
    if waiting := [job for job in jobs if job.folder not in rows]:
        outcomes = _run_locally(waiting, workers) if scheduler is None else run_on_cluster(waiting, scheduler)
        with progress_bar("Runs", len(jobs), progress) as update:
            update(len(rows))
            for job, error in outcomes:
                rows[job.folder] = _row(job, "failed" if error else "done", error)
                update(len(rows))
    summary = [rows[job.folder] for job in jobs]
    write_csv(Path(out) / SUMMARY_FILE, list(summary[0]), (list(row.values()) for row in summary), SWEEP_VERSION)
    return summary


def _is_finished(job: Job) -> bool:
    if not (job.folder / RUN_FILE).exists():
        if job.folder.exists() and any(not path.name.startswith(".") for path in job.folder.iterdir()):
            raise FileExistsError(f"{job.folder} is not empty, and holds no run. Choose another folder.")
        return False
    run = read_run(job.folder)
    check_same_settings(job.folder, run["settings"], job.settings)
    return run["finished"]


def _row(job: Job, status: str, error: BaseException | None = None) -> dict[str, Any]:
    last = {} if error else read_run(job.folder)["curve"][-1]
    return {
        "algorithm": job.settings["algorithm"],
        "scenario": job.settings["options"]["scenario"]["name"],
        "seed": job.settings["seed"],
        "status": status,
        "validation_score": last.get("score"),
        "late_rate": last.get("late_rate"),
        "folder": str(job.folder),
        "error": f"{type(error).__name__}: {error}" if error else None,
    }


def _run_locally(jobs: list[Job], workers: int) -> Iterator[tuple[Job, BaseException | None]]:
    require("stable_baselines3", "train", "Training")
    pool = ThreadPoolExecutor(workers)
    try:
        futures = {pool.submit(_in_own_process, job): job for job in jobs}
        for future in as_completed(futures):
            yield futures[future], future.exception()
    finally:
        pool.shutdown(cancel_futures=True)


def _in_own_process(job: Job) -> None:
    """In a shared pool, one killed process would fail every other run."""
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        process.submit(_train, job).result()


def _train(job: Job) -> None:
    from mec_gym.training.runs import train_with

    train_with(job.settings, job.settings["options"]["scenario"], job.folder, resume=True, progress=False)
