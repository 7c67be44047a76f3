"""One run: a learner on one task with one seed, and then its policy's score."""

import random
import sys
import time
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple, TypedDict

import numpy as np

from mec_gym.benchmark.suite import SUITE_SEED
from mec_gym.policies import Policy
from mec_gym.policies.request import Request
from mec_gym.policies.resolving import resolve
from mec_gym.scoring import Report
from mec_gym.scoring.chunk_reference import ChunkReference
from mec_gym.scoring.evaluation import Round, evaluate_all, references_for
from mec_gym.support.generators import global_generators_kept
from mec_gym.support.usage import recording_uses
from mec_gym.tasks import make_task, plain_id
from mec_gym.track.budget import EnvMaker
from mec_gym.track.learner import Learn, LearnLoader
from mec_gym.track.run_log import RunLog, present_thread
from mec_gym.track.run_notes import learned_from, lost_wrapper_notes, source_notes, training_notes


class Run(TypedDict):
    """A row of a result's table. A run that failed has an `error`, and no figures."""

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
    """A run's fields in their usual order, with its notes as one text. A user's own keys in the file are left out."""
    fields: dict[str, Any] = dict(run)
    fields["notes"] = " ".join(run["notes"])
    return {name: fields[name] for name in Run.__annotations__}


class Scoring(NamedTuple):
    """What all runs on a task are held against.

    Attributes:
        env_id: it names the module of a user's own task too.
        measurements: what `random` meets and scores on the scored episodes. They change when the task's rules do.
    """

    env_id: str
    options: dict[str, Any]
    episodes: int
    references: list[ChunkReference]
    measurements: dict[str, float]


def scoring_of(env_id: str, options: dict[str, Any], episodes: int) -> Scoring:
    task = make_task(env_id, **options)
    references = references_for(task, episodes, SUITE_SEED)
    rounds: list[Round] = []
    policy = _ready("random", None, references)
    (report,) = evaluate_all([policy], task, episodes, SUITE_SEED, on_round=rounds.append, references=references)
    if report.score > 0.999:
        raise ValueError(f"`random` scores {report.score:.4f} there, so there is nothing to learn.")
    return Scoring(env_id, options, episodes, references, _measurements(report, rounds[0]))


def _measurements(report: Report, first_round: Round) -> dict[str, float]:
    task = first_round.reference.task
    live = first_round.reference.live
    states = first_round.played.states[live]
    quantities = first_round.played.quantities.map(lambda values: values[..., live])
    mean_observation = np.abs(task.observations_of(states), dtype=float).mean(axis=0)
    # Each entry has a weight of its own, so that a change in their order shows.
    weights = np.arange(1, len(mean_observation) + 1)
    return {
        "random_score": report.score,
        "reference_cost": report.reference_value,
        "random_reward": float(task.rewards(states, quantities).mean()),
        "observations": float(mean_observation @ weights),
    }


def _ready(policy: Any, wrapped_env: Any, references: list[ChunkReference]) -> Policy:
    request = Request(env=references[0].task, seed=SUITE_SEED, wrappers=wrapped_env)
    return resolve({"": [policy]}, request).policies[""][0]


def learn_and_score(load_learn: LearnLoader, scoring: Scoring, steps: int, seed: int) -> dict[str, Any]:
    """The figures of a `Run`."""
    plain_id(scoring.env_id)  # This imports the module of a user's own task.
    learn = load_learn()  # Its module may import torch, which must then be seeded too.
    with TemporaryDirectory() as folder, global_generators_kept():
        _seed_global_generators(seed)
        log = RunLog(folder, steps, seed, scoring.episodes, present_thread())
        try:
            return _learn_and_score(learn, scoring, log)
        finally:  # A library may have caught the error, or have met it as a broken pipe.
            log.check_budget(log.steps_used())


def _learn_and_score(learn: Learn, scoring: Scoring, log: RunLog) -> dict[str, Any]:
    with recording_uses() as uses:
        started_s = time.perf_counter()
        returned = learn(EnvMaker(scoring.env_id, scoring.options, log), log.budget_steps, log.seed)
        seconds = time.perf_counter() - started_s

        wrapped_env = None
        if isinstance(returned, tuple) and len(returned) == 2:
            returned, wrapped_env = returned
        notes = training_notes(log, uses, returned)
        policy = _ready(returned, wrapped_env, scoring.references)
        if wrapped_env is None:
            notes += lost_wrapper_notes(log, returned, policy)

        policy.record_use()
        task = scoring.references[0].task
        # The track's interval is over seeds, so a run needs none of its own.
        (report,) = evaluate_all(
            [policy], task, scoring.episodes, SUITE_SEED, references=scoring.references, notes_interval=False
        )

    sources = learned_from(log, uses, report.uses_oracle)
    notes += source_notes(sources, uses)
    notes += report.notes
    random_score = scoring.measurements["random_score"]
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
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    if "torch" in sys.modules:
        sys.modules["torch"].manual_seed(seed)
