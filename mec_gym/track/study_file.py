"""Reads and edits a study's `track.json`, which holds each run on a line of its own.

Several processes may add to one study, so every edit holds a file lock.
"""

import json
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypedDict

from filelock import FileLock

from mec_gym.support.files import read_json, write_text
from mec_gym.support.records import Record, check_shape
from mec_gym.track.learner import built_in_settings
from mec_gym.track.learner_settings import SettingTexts, differing_names, setting_texts
from mec_gym.track.run import Run

STUDY_FILE = "track.json"
STUDY_VERSION = 2
# A numerical solver may give slightly different costs on another machine.
_MEASUREMENT_TOLERANCE = 1e-4


class StudyRecord(TypedDict):
    """The content of `track.json`: the runs, and what a later call must agree with before it adds to them.

    Attributes:
        track_version: the `TRACK_VERSION` that the runs were made under.
        versions: the versions of the packages when the study began.
        changes: as in `LearnerResult`.
        learners: each learner's settings. Version 1 of the file recorded none for a user's own learner, so such a
            learner is missing here.
        tasks: each task's `ScoringSetup.measurements`.
        runs: every run, whether it succeeded or failed.
    """

    track_version: int
    versions: dict[str, str]
    changes: dict[str, Any]
    learners: dict[str, SettingTexts]
    tasks: dict[str, dict[str, float]]
    runs: list[Run]


class RunKey(NamedTuple):
    """What identifies a run within a study."""

    learner: str
    steps: int
    env_id: str
    seed: int


def key_of(run: Run) -> RunKey:
    return RunKey(run["learner"], run["steps"], run["env_id"], run["seed"])


def read_study(path: Path) -> StudyRecord:
    """Read and check a study. `path` is its folder or its `track.json`."""
    if path.is_dir():
        path = path / STUDY_FILE
    content: Any = read_json(path, STUDY_VERSION)
    version = content.pop("version")
    if version == 1:
        _upgrade_version_1(content)
    check_shape(content, StudyRecord)  # type: ignore[arg-type]

    runs = content["runs"]
    has_duplicates = len({key_of(run) for run in runs}) < len(runs)
    has_score_or_error = all((run["score"] is None) == bool(run["error"]) for run in runs)
    if has_duplicates or not has_score_or_error:
        raise ValueError(f"{path} is damaged: each run must stand once, with either a score or an error.")
    return content


def _upgrade_version_1(content: Record) -> None:
    """Convert the content of a version 1 file in place.

    Version 1 identified a built-in learner by a text such as "ppo of mec-gym 0.3.0", and a user's learner by a hash of
    its code, which is dropped. It measured a task only by the score of `random`.
    """
    check_shape(content, {"learners": dict[str, str], "runs": list[Run]})
    learners = {}
    for name, fingerprint in content["learners"].items():
        built_in = re.fullmatch(r"(\S+) of mec-gym (\S+)", fingerprint)
        if built_in:
            algorithm, version = built_in.groups()
            learners[name] = setting_texts(built_in_settings(algorithm, version))
    content["learners"] = learners

    scored_runs = [run for run in content["runs"] if run["random_score"] is not None]
    content["tasks"] = {run["env_id"]: {"random_score": run["random_score"]} for run in scored_runs}


@contextmanager
def editing_study(folder: Path, current: StudyRecord) -> Iterator[StudyRecord]:
    """Lock the folder, yield its study for editing, and write the study back afterwards.

    `current` describes this call's options, learners and tasks. Its learners and tasks are added to the stored study.
    If the two disagree, a `FileExistsError` is raised instead.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / ".lock"):
        if (folder / STUDY_FILE).exists():
            stored = read_study(folder)
        else:
            stored = {**current, "learners": {}, "tasks": {}, "runs": []}
        _check_same_options(stored, current, folder)
        _add_learners(stored, current, folder)
        _add_tasks(stored, current, folder)
        yield stored
        _write_study(stored, folder / STUDY_FILE)


def _write_study(study: StudyRecord, path: Path) -> None:
    """Write the study as JSON, with each run on its own line and all other keys on the first line."""
    other_keys = {key: value for key, value in study.items() if key != "runs"}
    unclosed_object = json.dumps({"version": STUDY_VERSION, **other_keys}).removesuffix("}")
    run_lines = ",\n".join(json.dumps(run, allow_nan=False) for run in sorted(study["runs"], key=key_of))
    write_text(path, unclosed_object + ', "runs": [\n' + run_lines + "\n]}\n")


def _check_same_options(stored: StudyRecord, current: StudyRecord, folder: Path) -> None:
    old = {"track_version": stored["track_version"], **stored["changes"]}
    new = {"track_version": current["track_version"], **current["changes"]}
    differing = [key for key in old | new if old.get(key) != new.get(key)]
    if differing:
        raise FileExistsError(f"{folder} holds a study with another {', '.join(differing)}. Choose another folder.")


def _add_learners(stored: StudyRecord, current: StudyRecord, folder: Path) -> None:
    """Record the learners' settings. A learner that already has a successful run must keep its stored settings."""
    scored_learners = {run["learner"] for run in stored["runs"] if not run["error"]}
    for name, settings in current["learners"].items():
        if name not in scored_learners:
            stored["learners"][name] = dict(settings)
        elif name in stored["learners"]:
            _check_same_settings(name, stored["learners"][name], settings, folder)


def _check_same_settings(name: str, stored: SettingTexts, current: SettingTexts, folder: Path) -> None:
    differences = []
    for key in differing_names(stored, current):
        old_text = stored.get(key, "not given")
        new_text = current.get(key, "not given")
        differences.append(f"{key} was {old_text}, and is now {new_text}")
    if differences:
        raise FileExistsError(
            f"{folder} holds runs of {name!r} from other code or settings: {'; '.join(differences)}. Give this "
            "learner another name, or choose another folder."
        )


def _add_tasks(stored: StudyRecord, current: StudyRecord, folder: Path) -> None:
    """Record the tasks' measurements. A task that already has a successful run must still measure the same."""
    scored_tasks = {run["env_id"] for run in stored["runs"] if not run["error"]}
    for env_id, measurements in current["tasks"].items():
        if env_id in scored_tasks:
            _check_same_rules(env_id, stored["tasks"].get(env_id, {}), measurements, folder)
        stored["tasks"][env_id] = measurements


def _check_same_rules(env_id: str, stored: dict[str, float], current: dict[str, float], folder: Path) -> None:
    for name in sorted(stored.keys() & current.keys()):
        if not math.isclose(stored[name], current[name], rel_tol=_MEASUREMENT_TOLERANCE):
            raise FileExistsError(
                f"{folder} holds runs on {env_id} from before its rules or its channels changed: on the same "
                f"episodes, {name} was {stored[name]:.6g} and is now {current[name]:.6g}. Choose another folder."
            )
