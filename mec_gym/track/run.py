"""Executes one run: it calls a learner on one task with one seed, and then scores the policy that it returns."""

import random
import sys
import time
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple, TypedDict

import numpy as np

from mec_gym.benchmark.suite import SUITE_SEED
from mec_gym.policies import Policy
from mec_gym.policies.request import Request
from mec_gym.policies.resolving import resolve_policy
from mec_gym.policies.types import PolicyLike, WrappersLike
from mec_gym.scoring import Report
from mec_gym.scoring.chunk_reference import ChunkReference
from mec_gym.scoring.evaluation import PlayedChunk, evaluate_all, references_for
from mec_gym.support.generators import preserve_global_generators
from mec_gym.support.usage import recording_uses
from mec_gym.tasks import make_task, registered_id
from mec_gym.track.budget import EnvMaker
from mec_gym.track.learner import LearnFunction, LearnLoader
from mec_gym.track.run_log import RunLog, current_thread_id
from mec_gym.track.run_notes import learned_from, lost_wrapper_notes, source_notes, training_notes

# Rescaling divides by one minus the score of `random`, so that score must be clearly below 1.
_MAX_RANDOM_SCORE = 0.999


class Run(TypedDict):
    """One row of a result's table. A run that failed has an `error`, and None in place of its measurements.

    Attributes:
        learner, steps, env_id, seed: what identifies the run. `steps` is its budget.
        score: the rescaled score, `(raw_score - random_score) / (1 - random_score)`.
        raw_score: the policy's score, as `evaluate` gives it.
        random_score: the score of the policy `random` on the same episodes.
        steps_used: the steps that the learner really took.
        seconds: the time that learning took, without the scoring.
    """

    learner: str
    steps: int
    env_id: str
    seed: int
    score: float | None
    raw_score: float | None
    random_score: float | None
    late_rate: float | None
    steps_used: int | None
    seconds: float | None
    learned_from: str | None
    error: str | None
    notes: list[str]


def table_row(run: Run) -> dict[str, Any]:
    """Return the run's fields in their usual order, with its notes as one text.

    Any keys that a user added to the stored run are left out.
    """
    fields: dict[str, Any] = dict(run)
    fields["notes"] = " ".join(run["notes"])
    return {name: fields[name] for name in Run.__annotations__}


class ScoringSetup(NamedTuple):
    """Everything that is needed to score a run on one task. It is computed once, and shared by all the task's runs.

    Attributes:
        env_id: the task's id. For a user's own task it is `module:Id`, so that a worker process can import the task.
        options: the task's options.
        episodes: how many episodes score a policy.
        references: the reference's results on those episodes.
        measurements: what the policy `random` observes, earns and scores on those episodes, and the reference's cost.
            They change when the task's rules change, which lets a study detect such a change.
    """

    env_id: str
    options: dict[str, Any]
    episodes: int
    references: list[ChunkReference]
    measurements: dict[str, float]


def prepare_scoring(env_id: str, options: dict[str, Any], episodes: int) -> ScoringSetup:
    """Compute the task's reference, and measure the policy `random` against it."""
    task = make_task(env_id, **options)
    references = references_for(task, episodes, SUITE_SEED)

    chunks: list[PlayedChunk] = []
    policy = _load_returned_policy("random", None, references)
    (report,) = evaluate_all([policy], task, episodes, SUITE_SEED, on_chunk=chunks.append, references=references)
    if report.score > _MAX_RANDOM_SCORE:
        raise ValueError(f"`random` scores {report.score:.4f} there, so there is nothing to learn.")
    return ScoringSetup(env_id, options, episodes, references, _measurements(report, chunks[0]))


def _measurements(report: Report, first_chunk: PlayedChunk) -> dict[str, float]:
    """Return `ScoringSetup.measurements`, from the report of `random` and its first chunk of episodes."""
    task = first_chunk.reference.task
    live = first_chunk.reference.live
    states = first_chunk.played.states[live]
    quantities = first_chunk.played.quantities.map(lambda values: values[..., live])
    mean_observation = np.abs(task.observations_of(states), dtype=float).mean(axis=0)
    # Each entry of the observation has a different weight, so that reordering the entries changes the sum.
    weights = np.arange(1, len(mean_observation) + 1)
    return {
        "random_score": report.score,
        "reference_cost": report.reference_value,
        "random_reward": float(task.rewards(states, quantities).mean()),
        "observations": float(mean_observation @ weights),
    }


def _load_returned_policy(policy: PolicyLike, wrapped_env: WrappersLike, references: list[ChunkReference]) -> Policy:
    """Turn what a learner returned into a policy for the scored task, behind the wrappers of `wrapped_env` if any."""
    request = Request(env=references[0].task, seed=SUITE_SEED, wrappers=wrapped_env)
    _, loaded_policy = resolve_policy(policy, request)
    return loaded_policy


def learn_and_score(load_learn: LearnLoader, setup: ScoringSetup, steps: int, seed: int) -> dict[str, Any]:
    """Execute one run, and return the measured fields of its `Run`."""
    registered_id(setup.env_id)  # This imports the module of a user's own task.
    # The learner is loaded before the seeding, because its module may import torch, which must then be seeded too.
    learn = load_learn()
    with TemporaryDirectory() as folder, preserve_global_generators():
        _seed_global_generators(seed)
        log = RunLog(folder, steps, seed, setup.episodes, current_thread_id())
        try:
            return _learn_and_score_with_log(learn, setup, log)
        finally:
            # The learner's library may have caught a `BudgetError`, or have seen only a worker's broken pipe.
            log.check_budget(log.steps_used())


def _learn_and_score_with_log(learn: LearnFunction, setup: ScoringSetup, log: RunLog) -> dict[str, Any]:
    with recording_uses() as uses:
        make_env = EnvMaker(setup.env_id, setup.options, log)
        started_s = time.perf_counter()
        returned = learn(make_env, log.budget_steps, log.seed)
        seconds = time.perf_counter() - started_s

        # A learner returns a policy, or a pair of a policy and the wrapped environment that it needs.
        wrapped_env = None
        if isinstance(returned, tuple) and len(returned) == 2:
            returned, wrapped_env = returned
        notes = training_notes(log, uses, returned)
        policy = _load_returned_policy(returned, wrapped_env, setup.references)
        if wrapped_env is None:
            notes += lost_wrapper_notes(log, returned, policy)

        policy.record_use()
        task = setup.references[0].task
        (report,) = evaluate_all([policy], task, setup.episodes, SUITE_SEED, references=setup.references)

    sources = learned_from(log, uses, report.uses_oracle)
    notes += source_notes(sources, uses)
    notes += report.notes_except("interval")  # The track's interval is over seeds, so a run needs none of its own.
    random_score = setup.measurements["random_score"]
    return {
        "score": (report.score - random_score) / (1 - random_score),
        "raw_score": report.score,
        "random_score": random_score,
        "late_rate": report.late_rate,
        "steps_used": log.steps_used(),
        "seconds": round(seconds, 2),
        "learned_from": ", ".join(sources) or "nothing",
        "notes": notes,
    }


def _seed_global_generators(seed: int) -> None:
    """Seed the global generators of Python and NumPy, and that of torch if it has been imported."""
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    if "torch" in sys.modules:
        sys.modules["torch"].manual_seed(seed)
