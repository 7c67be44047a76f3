"""Train into a run folder, a checkpoint at a time."""

import importlib.util
import threading
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from filelock import FileLock, Timeout
from stable_baselines3.common.utils import set_random_seed

from mec_gym.benchmark.suite import VALIDATION_SEED
from mec_gym.core import Problem
from mec_gym.plots.charts import learning_curves, save_figure
from mec_gym.policies import Policy
from mec_gym.policies.catalogue import POLICY_FILE
from mec_gym.scenarios import ScenarioLike
from mec_gym.scoring.chunk_reference import ChunkReference
from mec_gym.scoring.evaluation import episodes_for, evaluate_all, references_for
from mec_gym.support.files import PathLike, atomic, check_writable, write_csv_by_name, write_json
from mec_gym.support.generators import global_generators_kept
from mec_gym.support.notes import warn
from mec_gym.support.progress import progress_bar
from mec_gym.support.versions import versions
from mec_gym.tasks import DEFAULT_ENV, make_task
from mec_gym.training.checkpoint import CHECKPOINT_FILE, Curve, restore_checkpoint, save_checkpoint
from mec_gym.training.learners import Learner, make_learner
from mec_gym.training.recipe import Recipe
from mec_gym.training.reinforcement import ReinforcementLearner
from mec_gym.training.run_folder import CURVE_COLUMNS, RUN_FILE, RUN_VERSION, as_begun, stored_run
from mec_gym.training.settings import run_settings

_LOCK_FILE = ".lock"
_VALIDATION_BLOCKS = 10_000
# Stable-Baselines3 draws from global generators, so runs in one process take turns.
_GENERATORS_LOCK = threading.Lock()


def train(
    algorithm: str,
    out: PathLike,
    env_id: str = DEFAULT_ENV,
    *,
    seed: int = 0,
    steps: int | None = None,
    recipe: Mapping[str, object] | None = None,
    resume: bool = False,
    progress: bool = False,
    **options: object,
) -> Path:
    """Train an agent on one thread. The same settings give the same policy, resumed or not.

    If scores with these options may mislead, a warning says why before the work starts.

    Args:
        algorithm: `ppo`, `sac`, `td3`, `dqn`, `frugal`, `imitation`, `graph` or `general`.
        out: a new or empty folder.
        env_id: the environment.
        seed: for the network, the exploration and the training blocks.
        steps: in place of the recipe's. Its schedules stretch to fit, and `ppo` and `frugal` choose batches to suit.
        recipe: other changes to the tuned recipe.
        resume: if `out` holds a run with these settings, go on from its last checkpoint.
        progress: show a progress bar.
        options: the environment's options.

    Returns:
        The run folder, which `evaluate` and `make_policy` take.

    Example:
        >>> folder = mec_gym.training.train("imitation", "run", steps=512, recipe={"checkpoints": 1})
        >>> (folder / "policy.npz").is_file()
        True
    """
    task = make_task(env_id, **options)
    changes, reward = recipe or {}, options.get("reward")
    settings = run_settings(algorithm, task, seed, steps, changes, reward)
    settings = as_begun(settings, Path(out), task, changes, reward) if resume else settings
    stored_run(Path(out), settings, resume)
    warn(task.notes())
    return train_with(settings, task.scenario, Path(out), resume, progress)


def train_with(settings: dict[str, Any], scenario: ScenarioLike, folder: Path, resume: bool, progress: bool) -> Path:
    """As `train`, from resolved settings. `scenario` is the recorded one, in a form that loads on this machine."""
    options = settings["options"] | {"scenario": scenario}
    task, recipe = make_task(settings["env_id"], **options), Recipe.parse(settings["recipe"], "recipe")
    with _GENERATORS_LOCK, one_thread(), global_generators_kept():
        learner = make_learner(settings["algorithm"], recipe, task, options, settings["seed"])
        with _locked(folder):
            stored = stored_run(folder, settings, resume)
            if stored and stored["finished"]:
                return folder
            curve = _restored(folder, learner, stored["curve"]) if stored else []
            first_versions = stored["versions"] if stored else versions()
            run = {"settings": settings, "versions": first_versions, "finished": False, "curve": curve}
            _write_run(folder, run)
            try:
                _learn(folder, run, learner, recipe, task, progress)
            except Exception:
                if not (folder / CHECKPOINT_FILE).exists() and not stored:  # So that mended settings find it free.
                    (folder / RUN_FILE).unlink()
                raise
    return folder


def _restored(folder: Path, learner: Learner, recorded: Curve) -> Curve:
    if (folder / CHECKPOINT_FILE).exists():
        return restore_checkpoint(folder, learner, recorded)
    if recorded:
        warnings.warn(f"{folder} has no {CHECKPOINT_FILE}, so its run starts again.", stacklevel=1)
    return []


def _learn(folder: Path, run: dict[str, Any], learner: Learner, recipe: Recipe, task: Problem, progress: bool) -> None:
    settings, curve, notes = run["settings"], run["curve"], list[str]()
    episodes, references = episodes_for(task, _VALIDATION_BLOCKS), list[ChunkReference]()
    with progress_bar(f"Training {settings['algorithm']}", recipe.steps, progress) as update:
        while learner.steps < recipe.steps:
            started_s = time.perf_counter() - (curve[-1]["seconds"] if curve else 0.0)
            # Seeding each stage anew makes a resumed run the same as an unbroken one.
            stage_seed = int(np.random.SeedSequence([settings["seed"], len(curve)]).generate_state(1)[0])
            set_random_seed(stage_seed)
            stage = learner.steps * recipe.checkpoints // recipe.steps + 1
            # No evaluation seed reaches 2**80, so training never meets an episode that is scored.
            learner.learn(-(-stage * recipe.steps // recipe.checkpoints), 2**80 + stage_seed * 2**32, update)
            policy = Policy(settings["algorithm"], task, learner.network())
            references = references or references_for(task, episodes, VALIDATION_SEED)
            (report,) = evaluate_all(
                [policy], task, episodes, VALIDATION_SEED, references=references, notes_interval=False
            )
            notes = report.notes
            point = (learner.steps, report.score, report.late_rate, time.perf_counter() - started_s)
            curve.append(dict(zip(CURVE_COLUMNS, point, strict=True)))
            save_checkpoint(folder, learner, curve)
            _save_results(folder, run, learner)
            _log_to_tensorboard(folder, curve[-1])
    if isinstance(learner, ReinforcementLearner) and (model_zip := learner.model_zip()) is not None:
        with atomic(folder / "model.zip") as scratch:
            scratch.write_bytes(model_zip)
    save_figure(learning_curves({settings["algorithm"]: [curve]}), folder / "curve.png")
    _save_results(folder, run | {"finished": True}, learner)
    warn(f"On the validation blocks of {folder}: {note}" for note in notes if note not in task.notes())


def _save_results(folder: Path, run: dict[str, Any], learner: Learner) -> None:
    network = learner.network()
    network.about.update(settings=run["settings"], curve=run["curve"])
    network.save(folder / POLICY_FILE)
    network.save(folder / "checkpoints" / f"{learner.steps:010d}.npz")
    write_csv_by_name(folder / "curve.csv", CURVE_COLUMNS, run["curve"], RUN_VERSION)
    _write_run(folder, run)


def _write_run(folder: Path, run: dict[str, Any]) -> None:
    write_json(folder / RUN_FILE, {"version": RUN_VERSION, **run})


def _log_to_tensorboard(folder: Path, point: dict[str, Any]) -> None:
    if importlib.util.find_spec("tensorboard"):
        from torch.utils.tensorboard import SummaryWriter

        check_writable(folder / "tensorboard" / "events")  # Its own thread would not name the file.
        with SummaryWriter(str(folder / "tensorboard")) as writer:
            for name in ("score", "late_rate"):
                if point[name] is not None:
                    writer.add_scalar(f"oracle/{name}", point[name], point["steps"])


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Hold the folder against other processes. The system frees the lock if this one is killed."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / _LOCK_FILE).acquire(blocking=False)
    except Timeout:
        raise FileExistsError(f"Another process is training in {folder}.") from None
    with lock:
        yield


@contextmanager
def one_thread() -> Iterator[None]:
    """Networks this small gain nothing from more, and results would depend on the count."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
