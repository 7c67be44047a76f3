"""Runs on a Dask cluster. Traces and run folders travel with the work, so no disk is shared."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeAlias

from mec_gym.scoring.run_folder import RUN_FILE
from mec_gym.support.checks import require
from mec_gym.support.files import atomic
from mec_gym.training.sweep_file import Job

Files: TypeAlias = dict[str, bytes]
_CONNECT_TIMEOUT_S = 15


def run_on_cluster(jobs: list[Job], scheduler: str) -> Iterator[tuple[Job, BaseException | None]]:
    """Yield each job once its files are back. Dask gives the runs of a lost worker to the others."""
    distributed = require("distributed", "cluster", "A sweep with a scheduler")
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"No Dask scheduler answers at {scheduler!r} (tcp://HOST:PORT): {error}") from error
    with client:
        futures = {client.submit(_train, job.settings, _trace(job), _pack(job.folder), pure=False): job for job in jobs}
        for future in distributed.as_completed(list(futures), loop=client.loop):
            job = futures.pop(future)
            try:
                _unpack(future.result(), job.folder)
            except Exception as error:  # Whatever one run raises, the others go on.
                yield job, error
            else:
                yield job, None


def _trace(job: Job) -> bytes | None:
    trace = job.settings["options"]["scenario"].get("trace")
    return None if trace is None else Path(trace["path"]).read_bytes()


def _train(settings: dict[str, Any], trace: bytes | None, so_far: Files) -> Files:
    require("stable_baselines3", "train", "Training on a worker")
    from mec_gym.training.runs import train_with

    with TemporaryDirectory() as scratch:
        scenario, folder = settings["options"]["scenario"], Path(scratch) / "run"
        if trace is not None:
            copy = Path(scratch) / f"trace{Path(scenario['trace']['path']).suffix}"
            copy.write_bytes(trace)
            scenario = scenario | {"trace": scenario["trace"] | {"path": str(copy)}}
        _unpack(so_far, folder)
        return _pack(train_with(settings, scenario, folder, resume=True, progress=False))


def _pack(folder: Path) -> Files:
    paths = (path for path in folder.rglob("[!.]*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def _unpack(files: Files, folder: Path) -> None:
    """The run's record goes last, so that a run never looks finished before its files are there."""
    for name in sorted(files, key=lambda name: name == RUN_FILE):
        with atomic(folder / name) as scratch:
            scratch.write_bytes(files[name])
