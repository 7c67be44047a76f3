"""Runs a study: every combination of some learners, budgets, tasks and seeds, on local processes or a cluster."""

import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, cast

from mec_gym.benchmark.suite import SUITE_SEED
from mec_gym.core import Problem
from mec_gym.policies.task_choice import changed_options
from mec_gym.scoring.scored_episodes import episode_seeds, episodes_for
from mec_gym.support.checks import check_integer
from mec_gym.support.files import PathLike, refuse_existing
from mec_gym.support.notes import warn
from mec_gym.support.progress import progress_bar
from mec_gym.support.versions import versions
from mec_gym.tasks import make_task
from mec_gym.tasks.registry import importable_id
from mec_gym.track.definition import EPISODES, TRACK_VERSION
from mec_gym.track.learner import LearnFunction, NamedLearner, resolve_learner
from mec_gym.track.learner_settings import CHANGED_BY_LEARNER, describe_settings, differing_names, setting_texts
from mec_gym.track.publishing import output_files, write_outputs
from mec_gym.track.result import LearnerResult, results_in
from mec_gym.track.run import Run, ScoringSetup, learn_and_score, prepare_scoring
from mec_gym.track.study_file import STUDY_FILE, RunKey, StudyRecord, editing_study, key_of
from mec_gym.training.cluster import Runner, make_runner
from mec_gym.training.processes import RunOutcome
from mec_gym.training.settings import checked_seed, trace_digests
from mec_gym.training.sweep_file import MAX_RUNS

MAX_STEPS = 1_000_000_000
# A task that is not part of the track is scored on enough episodes for this many blocks.
_OTHER_TASKS_BLOCKS = 10_000
# The setups of the track's own tasks, with default options, are cached because a reference takes up to a minute.
_cached_setups: dict[str, ScoringSetup] = {}


def benchmark_learner(
    learn: LearnFunction | str,
    steps: int = 100_000,
    seeds: int | Sequence[int] = 5,
    tasks: Sequence[str] | None = None,
    out: PathLike | None = None,
    *,
    name: str | None = None,
    settings: object = None,
    episodes: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    **options: Any,
) -> LearnerResult:
    """Score a learning algorithm: let it learn each task with each seed on a budget of steps, and score its policies.

    Each run has its own process, so a script must call this under `if __name__ == "__main__":`. A run that fails is
    reported, and the others continue. Each of the result's `notes` is also given as a `ScoreWarning`.

    Args:
        learn: a function `learn(make_env, steps, seed)`; or `"module:function"`; or one of the built-in learners
            `frugal`, `ppo`, `sb3-ppo`, `sac`, `td3` and `dqn`. `make_env()` gives a single environment, and
            `make_env(num_envs=64, reward="log", autoreset_mode="SameStep")` gives a native vector environment. The
            function returns any policy that `evaluate` takes, or `(policy, env)` to have the policy scored through the
            wrappers of `env`.
        steps: the budget of each run, summed over all its environments. A run that exceeds it by 5% is stopped.
        seeds: the number of seeds, or a list of them.
        tasks: the ids of the tasks. By default they are all eight.
        out: a folder for `track.json`, the tables and the figures. Later calls may add other learners and budgets to
            it. Finished runs with the same `name` and `settings` are not run again, and a note says so.
        name: the learner's label. By default it is the function's name.
        settings: what tells this learner from other versions of it: a dict, a dataclass, an `argparse.Namespace` or
            a text. It is only recorded, and a folder refuses other settings under the same name. By default it is
            the function's name and the arguments that `functools.partial` has bound.
        episodes: how many episodes score each policy, in place of the track's own numbers.
        workers: the number of local processes, by default one for each core. With 0, the runs execute in this process,
            where a debugger can follow them.
        scheduler: the address of a Dask scheduler, to use in place of local processes.
        progress: show a progress bar.
        options: options for every task, such as `scenario`.

    Returns:
        A `LearnerResult`: the overall `score` with `low`, `high` and `iqm`, and a `table` of the runs.

    Example:
        >>> def learn(make_env, steps, seed):
        ...     env = make_env()
        ...     env.reset(seed=seed)
        ...     rewards = [env.step(action)[1] for action in range(3)]
        ...     return lambda observation: np.argmax(rewards)
        >>> result = mec_gym.benchmark_learner(learn, 3, 2, ["MecBinary-v0"], scenario="paper", episodes=1, workers=0)
        >>> result.table[["seed", "steps_used", "score"]].round(3).to_numpy().tolist()
        [[0.0, 3.0, 1.0], [1.0, 3.0, 1.0]]
    """
    learner = resolve_learner(learn, name, settings, workers, scheduler)
    runner = make_runner(workers, scheduler, min_workers=0)
    (result,) = run_study([learner], [steps], seeds, tasks, out, episodes, options, runner, progress)
    warn(result.notes)
    return result


def run_study(
    learners: Sequence[NamedLearner],
    budgets: Sequence[int],
    seeds: int | Sequence[int],
    env_ids: Sequence[str] | None,
    out: PathLike | None,
    episodes: int | None,
    options: dict[str, Any],
    runner: Runner,
    progress: bool,
) -> list[LearnerResult]:
    """Do what `benchmark_learner` does for several learners and budgets, and return a result for each pair."""
    # Check the arguments, and list the runs.
    names = [learner.name for learner in learners]
    _check_distinct("learners' names", names)
    budgets = [check_integer("steps", steps, 1, MAX_STEPS) for steps in budgets]
    _check_distinct("steps", budgets)
    seeds = _seed_list(seeds)
    tasks = _make_tasks(env_ids, options, episodes)
    keys = _run_keys(names, budgets, list(tasks), seeds)

    changes = _changes_from_track(list(tasks.values()), options, episodes)
    study = StudyRecord(
        track_version=TRACK_VERSION,
        versions=versions(),
        changes=changes,
        learners={learner.name: setting_texts(learner.settings) for learner in learners},
        tasks={},
        runs=[],
    )

    # Find the runs that the folder already holds.
    folder = None if out is None else Path(out)
    reused_runs = {} if folder is None else _check_folder(folder, study)
    waiting_keys = [key for key in keys if key not in reused_runs]

    # Measure the tasks, and let the folder refuse changed rules before any run starts.
    tasks_to_measure = _tasks_to_measure(tasks, waiting_keys, is_default=not changes)
    setups = _scoring_setups(tasks_to_measure, options, episodes, runner, progress, is_default=not changes)
    study["tasks"] = {env_id: setup.measurements for env_id, setup in setups.items()}
    if folder is not None:
        _check_folder(folder, study)

    # Execute the remaining runs, and store each as soon as it ends.
    learners_by_name = {learner.name: learner for learner in learners}
    functions = {}
    for key in waiting_keys:
        load_learn = learners_by_name[key.learner].load
        functions[key] = partial(learn_and_score, load_learn, setups[key.env_id], key.steps, key.seed)
    runs = dict(reused_runs)
    with closing(runner(functions)) as outcomes, progress_bar("Runs", len(waiting_keys), progress) as show_progress:
        for finished_count, outcome in enumerate(outcomes, 1):
            key = outcome.key
            runs[key] = _run_from_outcome(outcome, tasks[key.env_id])
            if folder is not None:
                _store_run(folder, study, runs[key], learners_by_name[key.learner])
            show_progress(finished_count)

    # The results hold only this call's runs, but the folder's tables show all of its runs.
    results = results_in({**study, "runs": [runs[key] for key in keys]})
    if folder is None:
        return results
    with editing_study(folder, study) as stored:
        write_outputs(results_in(stored), folder)
    return [replace(result, reuse_note=_reuse_note(result, reused_runs, stored, folder)) for result in results]


def _check_distinct(description: str, values: Sequence[object]) -> None:
    if not values or len(set(values)) < len(values):
        raise ValueError(f"Give one or more {description}, each once. Got {values!r:.200}.")


def _seed_list(seeds: int | Sequence[int]) -> list[int]:
    """Return the given seeds, or for a number n the seeds 0 to n - 1."""
    if isinstance(seeds, Iterable):
        return [checked_seed(seed) for seed in seeds]
    return list(range(check_integer("seeds", seeds, 1, MAX_RUNS)))


def _make_tasks(env_ids: Sequence[str] | None, options: dict[str, Any], episodes: int | None) -> dict[str, Problem]:
    """Make and check the study's tasks, and return them by id. By default they are the track's own."""
    if "reward" in options:
        raise ValueError("The learner chooses the reward: make_env(reward=...).")
    if env_ids is None:
        env_ids = list(EPISODES)
    elif isinstance(env_ids, str):
        env_ids = [env_ids]

    tasks = [make_task(env_id, **options) for env_id in env_ids]
    for env_id, task in zip(env_ids, tasks, strict=True):
        id_without_module = env_id.rpartition(":")[2]
        if id_without_module != task.env_id:
            raise ValueError(f"{env_id} is registered around {task.env_id}. Give that id here, with its options.")
        # This refuses a number of episodes that cannot be scored.
        episode_seeds(task, 1 if episodes is None else episodes, SUITE_SEED)

    _check_distinct("tasks", [task.env_id for task in tasks])
    return {task.env_id: task for task in tasks}


def _run_keys(names: list[str], budgets: Sequence[int], env_ids: list[str], seeds: Sequence[int]) -> list[RunKey]:
    """Return the key of every combination, unless there are too many."""
    _check_distinct("seeds", seeds)
    run_count = len(names) * len(budgets) * len(env_ids) * len(seeds)
    if run_count > MAX_RUNS:
        raise ValueError(f"That is {run_count:,} runs; the limit is {MAX_RUNS:,}.")
    return [RunKey(*combination) for combination in product(names, budgets, env_ids, seeds)]


def _changes_from_track(tasks: Sequence[Problem], options: Mapping[str, Any], episodes: int | None) -> dict[str, Any]:
    """Return `LearnerResult.changes`: the options that differ from some task's default, and `episodes` if given."""
    changes = {}
    for task in tasks:
        for name in changed_options(task):
            if name in options:
                changes[name] = options[name]
    if "scenario" in options and not all(_has_default_scenario(task) for task in tasks):
        changes["scenario"] = tasks[0].options["scenario"] | trace_digests(tasks[0])
    if episodes is not None:
        changes["episodes"] = int(episodes)

    # A round trip through JSON makes the values equal to those that are read back from the study's file.
    return json.loads(json.dumps(changes, default=lambda array: array.tolist()))


def _has_default_scenario(task: Problem) -> bool:
    default_task = make_task(task.env_id)
    return task.options["scenario"] == default_task.options["scenario"]


def _check_folder(folder: Path, study: StudyRecord) -> dict[RunKey, Run]:
    """Check that the study may be added to the folder, and return the successful runs that the folder holds."""
    # Tables and figures are replaced only in a folder that holds a study. Anywhere else they are not ours.
    refuse_existing(output_files(folder), overwrite=(folder / STUDY_FILE).exists())
    with editing_study(folder, study) as stored:
        return {key_of(run): run for run in stored["runs"] if not run["error"]}


def _tasks_to_measure(tasks: dict[str, Problem], waiting_keys: list[RunKey], is_default: bool) -> dict[str, Problem]:
    """Return the tasks that need a `ScoringSetup`. `is_default` says that the study changes nothing of the track.

    The rules of the track's own tasks never change, so such a task is needed only if it has runs to execute. Any other
    task is measured even if all its runs are stored, to check that its rules are the same.
    """
    if not is_default:
        return tasks
    waiting_ids = {key.env_id for key in waiting_keys}
    return {env_id: task for env_id, task in tasks.items() if env_id in waiting_ids or env_id not in EPISODES}


def _scoring_setups(
    tasks: Mapping[str, Problem],
    options: dict[str, Any],
    episodes: int | None,
    runner: Runner,
    progress: bool,
    is_default: bool,
) -> dict[str, ScoringSetup]:
    """Compute the tasks' setups in parallel. If `is_default`, the result also holds every cached setup."""
    setups = dict(_cached_setups) if is_default else {}

    functions = {}
    for env_id, task in tasks.items():
        if env_id not in setups:
            episode_count = _scored_episodes(task, episodes)
            functions[env_id] = partial(prepare_scoring, importable_id(env_id), options, episode_count)

    with closing(runner(functions)) as outcomes, progress_bar("References", len(functions), progress) as show_progress:
        for finished_count, outcome in enumerate(outcomes, 1):
            if outcome.error:
                raise RuntimeError(f"{outcome.key} cannot be scored. {outcome.error}")
            setups[outcome.key] = outcome.result
            show_progress(finished_count)

    if is_default:
        _cached_setups.update({env_id: setup for env_id, setup in setups.items() if env_id in EPISODES})
    return setups


def _scored_episodes(task: Problem, episodes: int | None) -> int:
    """Return how many episodes score a policy on the task. `episodes` is the user's number, if any."""
    if episodes is not None:
        return episodes
    if task.env_id in EPISODES:
        return EPISODES[task.env_id]
    return episodes_for(task, _OTHER_TASKS_BLOCKS)


def _run_from_outcome(outcome: RunOutcome, task: Problem) -> Run:
    """Return the row of a run that has ended. The fields that a failed run did not measure are None."""
    run: dict[str, object] = dict.fromkeys(Run.__annotations__)
    run.update(outcome.key._asdict())
    if outcome.error:
        run["notes"] = []
        run["error"] = f"{outcome.error} (The task's actions are {task.action_space}.)"
    else:
        run.update(outcome.result)
    return cast(Run, run)


def _store_run(folder: Path, study: StudyRecord, run: Run, learner: NamedLearner) -> None:
    """Add the run to the folder's study, in place of any earlier attempt."""
    with editing_study(folder, study) as stored:
        stored["runs"] = [old_run for old_run in stored["runs"] if key_of(old_run) != key_of(run)]
        stored["runs"].append(run)

        # A learner that runs in this process may have changed its own settings object, for example by logging to it.
        if learner.name in stored["learners"]:
            initial_settings = study["learners"][learner.name]
            for name in differing_names(initial_settings, setting_texts(learner.settings)):
                stored["learners"][learner.name][name] = CHANGED_BY_LEARNER


def _reuse_note(
    result: LearnerResult, reused_runs: Mapping[RunKey, Run], stored: StudyRecord, folder: Path
) -> str | None:
    """Return the note that says how many of the result's runs came from the folder, or None if none did."""
    count = sum(key_of(run) in reused_runs for run in result.runs)
    if count == 0:
        return None
    if result.learner in stored["learners"]:
        settings_text = describe_settings(stored["learners"][result.learner])
        matched_on = f"the learner's name and its settings ({settings_text})"
    else:
        matched_on = "the learner's name alone, since mec-gym 0.3 recorded no settings"
    return (
        f"{count} of its {len(result.runs)} runs were reused from {folder}. For each task and seed, they were matched "
        f"on {matched_on}. If its code or anything else that it reads has changed, they are out of date: give it "
        "another name, or choose another folder."
    )
