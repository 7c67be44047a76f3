"""Turns one run of a sweep into a function that a worker can call.

A cluster's workers may not share our file system. So the trace files and the run folder are sent to such a worker with
the function, and the run folder is sent back as its result.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TypeAlias

from mec_gym.scenarios import ScenarioLike
from mec_gym.support.checks import import_optional
from mec_gym.support.files import atomic_path
from mec_gym.tasks import registered_id
from mec_gym.training.run_folder import RUN_FILE
from mec_gym.training.settings import recorded_scenario
from mec_gym.training.sweep_file import SweepJob

# This maps each file's path, relative to a folder, to its content.
FileContents: TypeAlias = dict[str, bytes]


def run_function_for(job: SweepJob, is_local: bool) -> Callable[[], FileContents]:
    """Return a function that trains the job, and returns the files that must still be written into its folder."""
    if is_local:
        return partial(_train_in_place, job, job.settings["options"]["scenario"])
    trace_paths = recorded_scenario(job.settings).trace_paths
    trace_contents = [Path(path).read_bytes() for path in trace_paths]
    return partial(_train_in_temporary_folder, job, trace_contents, _read_files(job.folder))


def _train_in_place(job: SweepJob, scenario: ScenarioLike) -> FileContents:
    """Train directly in the job's folder, so that no files need to be sent back."""
    import_optional("stable_baselines3", "train", "Training on a worker")
    from mec_gym.training.runs import train_from_settings

    registered_id(job.env_id)  # This imports the module of a user's own task.
    train_from_settings(job.settings, scenario, job.folder, resume=True, progress=False)
    return {}


def _train_in_temporary_folder(job: SweepJob, trace_contents: list[bytes], run_files: FileContents) -> FileContents:
    """Recreate the traces and the run folder on a cluster's worker, train there, and return the run folder's files."""
    registered_id(job.env_id)  # This imports the module of a user's own task.
    with TemporaryDirectory() as temporary_name:
        root = Path(temporary_name)
        scenario = recorded_scenario(job.settings)

        # A file keeps its name, which tells its format. Each has its own folder, since two may have the same name.
        trace_names = [f"{index}/{Path(path).name}" for index, path in enumerate(scenario.trace_paths)]
        write_files(dict(zip(trace_names, trace_contents, strict=True)), root)
        run_folder = root / "run"
        write_files(run_files, run_folder)

        local_scenario = scenario.with_trace_paths([root / name for name in trace_names])
        _train_in_place(job._replace(folder=run_folder), local_scenario)
        return _read_files(run_folder)


def _read_files(folder: Path) -> FileContents:
    """Return all files under the folder, except hidden ones."""
    paths = [path for path in folder.rglob("[!.]*") if path.is_file()]
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def write_files(files: FileContents, folder: Path) -> None:
    """Write the files under the folder. `run.json` goes last, so that a run never looks finished without its files."""
    names = [name for name in files if name != RUN_FILE]
    if RUN_FILE in files:
        names.append(RUN_FILE)
    for name in names:
        with atomic_path(folder / name) as scratch:
            scratch.write_bytes(files[name])
