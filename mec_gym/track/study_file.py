"""`track.json`: every run of a study, a line each. Several processes may add to one."""

import json
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypedDict

from filelock import FileLock

from mec_gym.support.files import read_json, write_text
from mec_gym.support.records import check_shape
from mec_gym.track.learner import built_in_settings
from mec_gym.track.learner_settings import SettingTexts, differing_names, setting_texts
from mec_gym.track.run import Run

STUDY_FILE = "track.json"
STUDY_VERSION = 2
# A numerical solver may give slightly different costs on another machine.
_MEASUREMENT_TOLERANCE = 1e-4


class Study(TypedDict):
    """A folder's runs, and what a later call must agree with to add to them.

    Attributes:
        changes: as in `LearnerResult`.
        learners: each one's settings. Version 1 recorded none for a user's own learner, which is then left out.
        tasks: each one's `Scoring.measurements`.
    """

    track_version: int
    versions: dict[str, str]
    changes: dict[str, Any]
    learners: dict[str, SettingTexts]
    tasks: dict[str, dict[str, float]]
    runs: list[Run]


def key_of(run: Run) -> tuple[str, int, str, int]:
    return run["learner"], run["steps"], run["env_id"], run["seed"]


def read_study(path: Path) -> Study:
    if path.is_dir():
        path = path / STUDY_FILE
    content: Any = read_json(path, STUDY_VERSION)
    if content.pop("version") == 1:
        _upgrade_version_1(content)
    check_shape(content, Study)  # type: ignore[arg-type]
    runs = content["runs"]
    if len({*map(key_of, runs)}) < len(runs) or any((run["score"] is None) != bool(run["error"]) for run in runs):
        raise ValueError(f"{path} is damaged: each run must stand once, with either a score or an error.")
    return content


def _upgrade_version_1(content: Any) -> None:
    """Version 1 had a hash of each own learner's code, and measured a task only by the score of `random`."""
    check_shape(content, {"learners": dict[str, str], "runs": list[Run]})
    learners = {}
    for name, fingerprint in content["learners"].items():
        if built_in := re.fullmatch(r"(\S+) of mec-gym (\S+)", fingerprint):
            learners[name] = setting_texts(built_in_settings(*built_in.groups()))
    content["learners"] = learners
    scored = [run for run in content["runs"] if run["random_score"] is not None]
    content["tasks"] = {run["env_id"]: {"random_score": run["random_score"]} for run in scored}


@contextmanager
def editing(folder: Path, ours: Study) -> Iterator[Study]:
    """The folder's study with our learners and tasks, if it agrees with `ours`. It is written back afterwards."""
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / ".lock"):
        if (folder / STUDY_FILE).exists():
            study = read_study(folder)
        else:
            study = Study(**ours) | {"learners": {}, "tasks": {}, "runs": []}
        _check_same_options(study, ours, folder)
        _add_learners(study, ours, folder)
        _add_tasks(study, ours, folder)
        yield study
        head = json.dumps({"version": STUDY_VERSION} | {key: value for key, value in study.items() if key != "runs"})
        lines = ",\n".join(json.dumps(run, allow_nan=False) for run in sorted(study["runs"], key=key_of))
        write_text(folder / STUDY_FILE, f'{head[:-1]}, "runs": [\n{lines}\n]}}\n')


def _check_same_options(stored: Study, ours: Study, folder: Path) -> None:
    old, new = ({"track_version": study["track_version"], **study["changes"]} for study in (stored, ours))
    if differing := [key for key in old | new if old.get(key) != new.get(key)]:
        raise FileExistsError(f"{folder} holds a study with another {', '.join(differing)}. Choose another folder.")


def _add_learners(stored: Study, ours: Study, folder: Path) -> None:
    scored_learners = {run["learner"] for run in stored["runs"] if not run["error"]}
    for name, settings in ours["learners"].items():
        if name not in scored_learners:
            stored["learners"][name] = dict(settings)
        elif name in stored["learners"]:
            _check_same_settings(name, stored["learners"][name], settings, folder)


def _check_same_settings(name: str, stored: SettingTexts, ours: SettingTexts, folder: Path) -> None:
    differences = [
        f"{key} was {stored.get(key, 'not given')}, and is now {ours.get(key, 'not given')}"
        for key in differing_names(stored, ours)
    ]
    if differences:
        raise FileExistsError(
            f"{folder} holds runs of {name!r} from other code or settings: {'; '.join(differences)}. Give this "
            "learner another name, or choose another folder."
        )


def _add_tasks(stored: Study, ours: Study, folder: Path) -> None:
    scored_tasks = {run["env_id"] for run in stored["runs"] if not run["error"]}
    for env_id, measurements in ours["tasks"].items():
        if env_id in scored_tasks:
            _check_same_rules(env_id, stored["tasks"].get(env_id, {}), measurements, folder)
        stored["tasks"][env_id] = measurements


def _check_same_rules(env_id: str, stored: dict[str, float], ours: dict[str, float], folder: Path) -> None:
    for name in sorted(stored.keys() & ours.keys()):
        if not math.isclose(stored[name], ours[name], rel_tol=_MEASUREMENT_TOLERANCE):
            raise FileExistsError(
                f"{folder} holds runs on {env_id} from before its rules or its channels changed: on the same "
                f"episodes, {name} was {stored[name]:.6g} and is now {ours[name]:.6g}. Choose another folder."
            )
