"""One run of a sweep, as work for a process. To a cluster, traces and run folders travel with it."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TypeAlias

from mec_gym.scenarios import ScenarioLike
from mec_gym.support.checks import require
from mec_gym.support.files import atomic
from mec_gym.tasks import plain_id
from mec_gym.training.run_folder import RUN_FILE
from mec_gym.training.settings import scenario_of
from mec_gym.training.sweep_file import Job

Files: TypeAlias = dict[str, bytes]


def work_for(job: Job, is_local: bool) -> Callable[[], Files]:
    """It returns the files to put into the job's folder."""
    if is_local:
        return partial(_train, job, job.settings["options"]["scenario"])
    trace = [Path(path).read_bytes() for path in scenario_of(job.settings).trace_paths]
    return partial(_train_elsewhere, job, trace, _pack(job.folder))


def _train(job: Job, scenario: ScenarioLike) -> Files:
    require("stable_baselines3", "train", "Training on a worker")
    from mec_gym.training.runs import train_with

    plain_id(job.env_id)  # This imports the module of a user's own task.
    train_with(job.settings, scenario, job.folder, resume=True, progress=False)
    return {}


def _train_elsewhere(job: Job, trace: list[bytes], so_far: Files) -> Files:
    plain_id(job.env_id)
    with TemporaryDirectory() as scratch:
        scenario, folder = scenario_of(job.settings), Path(scratch) / "run"
        # A file's name tells its format, and two links' files may share one.
        names = [f"{index}/{Path(path).name}" for index, path in enumerate(scenario.trace_paths)]
        unpack(dict(zip(names, trace, strict=True)), Path(scratch))
        unpack(so_far, folder)
        _train(job._replace(folder=folder), scenario.with_trace_paths([Path(scratch) / name for name in names]))
        return _pack(folder)


def _pack(folder: Path) -> Files:
    paths = (path for path in folder.rglob("[!.]*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def unpack(files: Files, folder: Path) -> None:
    """The run's record goes last, so that a run never looks finished before its files are there."""
    for name in sorted(files, key=lambda name: name == RUN_FILE):
        with atomic(folder / name) as scratch:
            scratch.write_bytes(files[name])
