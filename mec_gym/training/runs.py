"""Trains one agent into a run folder.

A run is divided into stages. After each stage, the policy is scored on validation episodes and a checkpoint is saved.
"""

import importlib.util
import math
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from fractions import Fraction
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
from mec_gym.policies.stored import POLICY_FILE
from mec_gym.scenarios import ScenarioLike
from mec_gym.scoring.chunk_reference import ChunkReference
from mec_gym.scoring.evaluation import evaluate_all, references_for
from mec_gym.scoring.scored_episodes import episodes_for
from mec_gym.support.files import PathLike, atomic_path, check_writable, write_csv_by_name, write_json
from mec_gym.support.generators import preserve_global_generators
from mec_gym.support.notes import warn
from mec_gym.support.progress import progress_bar
from mec_gym.support.versions import versions
from mec_gym.tasks import DEFAULT_ENV, make_task
from mec_gym.training.checkpoint import CHECKPOINT_FILE, LearningCurve, restore_checkpoint, save_checkpoint
from mec_gym.training.learners import Learner, make_learner
from mec_gym.training.recipe import Recipe
from mec_gym.training.reinforcement import ReinforcementLearner
from mec_gym.training.run_folder import CURVE_COLUMNS, RUN_FILE, RUN_VERSION, check_run_folder, settings_for_resuming
from mec_gym.training.settings import run_settings

_LOCK_FILE = ".lock"
_VALIDATION_BLOCKS = 10_000
# No evaluation seed is this large, so training never meets an episode that is scored.
_FIRST_TRAINING_SEED = 2**80
# The environments of a vector count up from its seed, so the seeds of two vectors lie this far apart.
_SEEDS_PER_VECTOR = 2**32
# Stable-Baselines3 draws from the global random generators, so the runs in one process take turns.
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
    """Train an agent on one thread. The same settings give the same policy, whether or not the run is resumed.

    If scores with these options may mislead, a warning says why before training starts.

    Args:
        algorithm: `ppo`, `sac`, `td3`, `dqn`, `frugal`, `imitation`, `graph` or `general`.
        out: a new or empty folder for the run.
        env_id: the environment's id.
        seed: the seed of the initial weights, the exploration and the training blocks.
        steps: the number of training steps, in place of the recipe's. The recipe's schedules stretch to this length,
            and `ppo` and `frugal` choose batch sizes that suit it.
        recipe: changes to the algorithm's tuned hyperparameters, such as `{"hidden": [64, 64]}`.
        resume: if `out` holds a run with these settings, continue from its last checkpoint.
        progress: show a progress bar.
        options: the environment's options.

    Returns:
        The run folder, which `evaluate` and `make_policy` accept as a policy.

    Example:
        >>> folder = mec_gym.training.train("imitation", "run", steps=512, recipe={"checkpoints": 1})
        >>> (folder / "policy.npz").is_file()
        True
    """
    task = make_task(env_id, **options)
    changes = recipe or {}
    reward = options.get("reward")
    settings = run_settings(algorithm, task, seed, steps, changes, reward)

    folder = Path(out)
    if resume:
        settings = settings_for_resuming(settings, folder, task, changes, reward)
    check_run_folder(folder, settings, resume)
    warn(task.notes())
    return train_from_settings(settings, task.scenario, folder, resume, progress)


def train_from_settings(
    settings: dict[str, Any], scenario: ScenarioLike, folder: Path, resume: bool, progress: bool
) -> Path:
    """Train as `train` does, from the result of `run_settings`.

    `scenario` is the scenario of the settings, in a form that loads on this machine. On a cluster's worker, for
    example, its trace files have other paths.
    """
    options = settings["options"] | {"scenario": scenario}
    task = make_task(settings["env_id"], **options)
    recipe = Recipe.parse(settings["recipe"], "recipe")

    with _GENERATORS_LOCK, one_torch_thread(), preserve_global_generators():
        learner = make_learner(settings["algorithm"], recipe, task, options, settings["seed"])
        with _folder_lock(folder):
            stored_run = check_run_folder(folder, settings, resume)
            if stored_run is None:
                curve = []
                initial_versions = versions()
            elif stored_run["finished"]:
                return folder
            else:
                curve = _resume_learner(folder, learner, stored_run["curve"])
                initial_versions = stored_run["versions"]

            run = {"settings": settings, "versions": initial_versions, "finished": False, "curve": curve}
            _write_run(folder, run)
            try:
                _train_to_end(folder, run, learner, recipe, task, progress)
            except Exception:
                # A new run that fails before its first checkpoint leaves the folder free for corrected settings.
                if stored_run is None and not (folder / CHECKPOINT_FILE).exists():
                    (folder / RUN_FILE).unlink()
                raise
    return folder


def training_env_seed(seed: int) -> int:
    """Return a seed for a vector of training environments, whose episodes no evaluation draws."""
    return _FIRST_TRAINING_SEED + seed * _SEEDS_PER_VECTOR


def _resume_learner(folder: Path, learner: Learner, recorded_curve: LearningCurve) -> LearningCurve:
    """Load the folder's checkpoint into the learner if there is one, and return the learning curve so far."""
    if (folder / CHECKPOINT_FILE).exists():
        return restore_checkpoint(folder, learner, recorded_curve)
    if recorded_curve:
        warnings.warn(f"{folder} has no {CHECKPOINT_FILE}, so its run starts again.", stacklevel=1)
    return []


def _train_to_end(
    folder: Path, run: dict[str, Any], learner: Learner, recipe: Recipe, task: Problem, progress: bool
) -> None:
    """Train, validate and save each remaining stage, and then write the run's final files."""
    algorithm = run["settings"]["algorithm"]
    curve = run["curve"]
    episodes = episodes_for(task, _VALIDATION_BLOCKS)
    references: list[ChunkReference] = []
    last_notes: list[str] = []

    with progress_bar(f"Training {algorithm}", recipe.steps, progress) as show_progress:
        while learner.steps < recipe.steps:
            earlier_s = curve[-1]["seconds"] if curve else 0.0
            started_s = time.perf_counter() - earlier_s
            _train_one_stage(learner, recipe, run["settings"]["seed"], len(curve), show_progress)

            policy = Policy(algorithm, task, learner.network())
            if not references:  # Every stage is validated on the same episodes, so they are solved once.
                references = references_for(task, episodes, VALIDATION_SEED)
            (report,) = evaluate_all([policy], task, episodes, VALIDATION_SEED, references=references)
            # The task's notes were given before training started, and a learning curve shows no interval.
            last_notes = report.notes_except("task", "interval")
            point = {
                "steps": learner.steps,
                "score": report.score,
                "late_rate": report.late_rate,
                "seconds": time.perf_counter() - started_s,
            }
            curve.append(point)

            save_checkpoint(folder, learner, curve)
            _save_results(folder, run, learner)
            _log_to_tensorboard(folder, point)

    if isinstance(learner, ReinforcementLearner):
        _save_model_zip(folder, learner)
    save_figure(learning_curves({algorithm: [curve]}), folder / "curve.png")
    _save_results(folder, run | {"finished": True}, learner)

    warn(f"On the validation blocks of {folder}: {note}" for note in last_notes)


def _train_one_stage(
    learner: Learner, recipe: Recipe, run_seed: int, finished_stages: int, on_progress: Callable[[int], None]
) -> None:
    """Train until the next checkpoint is due. The checkpoints are spread evenly over the run's steps."""
    # Each stage has its own seed, which makes a resumed run identical to an uninterrupted one.
    seed_sequence = np.random.SeedSequence([run_seed, finished_stages])
    stage_seed = int(seed_sequence.generate_state(1)[0])
    set_random_seed(stage_seed)

    next_checkpoint = learner.steps * recipe.checkpoints // recipe.steps + 1
    until_steps = math.ceil(Fraction(next_checkpoint * recipe.steps, recipe.checkpoints))
    learner.learn(until_steps, training_env_seed(stage_seed), on_progress)


def _save_results(folder: Path, run: dict[str, Any], learner: Learner) -> None:
    """Write the present policy, the learning curve and `run.json`."""
    network = learner.network()
    network.about.update(settings=run["settings"], curve=run["curve"])
    network.save(folder / POLICY_FILE)
    network.save(folder / "checkpoints" / f"{learner.steps:010d}.npz")
    write_csv_by_name(folder / "curve.csv", CURVE_COLUMNS, run["curve"], RUN_VERSION)
    _write_run(folder, run)


def _save_model_zip(folder: Path, learner: ReinforcementLearner) -> None:
    content = learner.model_zip()
    if content is not None:
        with atomic_path(folder / "model.zip") as scratch:
            scratch.write_bytes(content)


def _write_run(folder: Path, run: dict[str, Any]) -> None:
    write_json(folder / RUN_FILE, {"version": RUN_VERSION, **run})


def _log_to_tensorboard(folder: Path, point: dict[str, Any]) -> None:
    """Log one point of the learning curve, if TensorBoard is installed."""
    if importlib.util.find_spec("tensorboard") is None:
        return
    from torch.utils.tensorboard import SummaryWriter

    # The writer works in a thread of its own, whose error would not name the file.
    check_writable(folder / "tensorboard" / "events")
    with SummaryWriter(str(folder / "tensorboard")) as writer:
        for name in ("score", "late_rate"):
            if point[name] is not None:
                writer.add_scalar(f"oracle/{name}", point[name], point["steps"])


@contextmanager
def _folder_lock(folder: Path) -> Iterator[None]:
    """Keep other processes from training in the folder. The operating system frees the lock if this one is killed."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / _LOCK_FILE).acquire(blocking=False)
    except Timeout:
        raise FileExistsError(f"Another process is training in {folder}.") from None
    with lock:
        yield


@contextmanager
def one_torch_thread() -> Iterator[None]:
    """Limit torch to one thread. Small networks gain nothing from more, and results would depend on their number."""
    previous_threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(previous_threads)
