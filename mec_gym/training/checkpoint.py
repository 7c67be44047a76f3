"""Saves and restores the state that a run resumes from.

A checkpoint holds only tensors and numbers, so loading one never runs code.
"""

import io
import zipfile
from pathlib import Path
from typing import Any, TypeAlias

import torch

from mec_gym.support.files import atomic_path, check_version
from mec_gym.training.learners import Learner
from mec_gym.training.run_folder import RUN_FILE, RUN_VERSION

CHECKPOINT_FILE = "checkpoint.pt"
# A learning curve has one point for each checkpoint, and each point has the keys `CURVE_COLUMNS`.
LearningCurve: TypeAlias = list[dict[str, Any]]


def save_checkpoint(folder: Path, learner: Learner, curve: LearningCurve) -> None:
    # If torch wrote the file itself, it would report a full disk as an internal error.
    content = io.BytesIO()
    torch.save({"version": RUN_VERSION, "learner": learner.state(), "curve": curve}, content)
    with atomic_path(folder / CHECKPOINT_FILE) as scratch:
        scratch.write_bytes(content.getbuffer())


def restore_checkpoint(folder: Path, learner: Learner, recorded_curve: LearningCurve) -> LearningCurve:
    """Load the folder's checkpoint into the learner, and return the checkpoint's learning curve.

    `recorded_curve` is the curve in `run.json`. A checkpoint that disagrees with it belongs to another run.
    """
    path = folder / CHECKPOINT_FILE
    checkpoint = _read_checkpoint(path)
    try:
        curve = checkpoint["curve"]
        learner.restore(checkpoint["learner"])
        # If the process was killed between the two writes, one curve is a point longer than the other.
        common_points = zip(curve, recorded_curve, strict=False)
        is_same_run = curve[-1]["steps"] == learner.steps and all(
            saved == recorded for saved, recorded in common_points
        )
    except Exception as error:
        raise _cannot_resume(path, f"it is damaged, or is another run's ({error!r:.200})") from error
    if not is_same_run:
        raise _cannot_resume(path, f"its curve is not that of {RUN_FILE}, so it is another run's")
    return curve


def _read_checkpoint(path: Path) -> dict[str, Any]:
    """Return the file's content, after checking its checksums and its version."""
    try:
        # A checkpoint is a zip file. torch writes its checksums, but does not verify them.
        with zipfile.ZipFile(path) as archive:
            damaged_member = archive.testzip()
        if damaged_member is not None:
            raise ValueError(f"the checksum of {damaged_member} is wrong")
        checkpoint = torch.load(path, weights_only=True)
    except Exception as error:  # torch raises many kinds of error for a damaged file.
        raise _cannot_resume(path, f"it is damaged ({error!s:.200})") from error

    version = checkpoint.get("version") if isinstance(checkpoint, dict) else None
    check_version(path, version, RUN_VERSION)
    return checkpoint


def _cannot_resume(path: Path, cause: str) -> ValueError:
    return ValueError(f"Cannot resume from {path}: {cause}. Remove it to start the run again.")
