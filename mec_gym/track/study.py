"""Every run of some learners, on all cores or a cluster."""

import json
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, TypeAlias, cast

from mec_gym.benchmark.suite import SUITE_SEED
from mec_gym.core import Problem
from mec_gym.policies.resolving import changed_options
from mec_gym.scoring.evaluation import episode_seeds, episodes_for
from mec_gym.support.checks import whole
from mec_gym.support.files import PathLike, refuse_existing
from mec_gym.support.notes import warn
from mec_gym.support.progress import progress_bar
from mec_gym.support.versions import versions
from mec_gym.tasks import make_task
from mec_gym.tasks.registry import importable_id
from mec_gym.track.definition import EPISODES, TRACK_VERSION
from mec_gym.track.learner import Learn, Learner, learner_of
from mec_gym.track.learner_settings import CHANGED_BY_LEARNER, described, differing_names, setting_texts
from mec_gym.track.publishing import output_files, write_outputs
from mec_gym.track.result import LearnerResult, results_in
from mec_gym.track.run import Run, Scoring, learn_and_score, scoring_of
from mec_gym.track.study_file import STUDY_FILE, Study, editing, key_of
from mec_gym.training.cluster import make_runner
from mec_gym.training.processes import RunFunctions, RunOutcome
from mec_gym.training.settings import checked_seed, trace_digests
from mec_gym.training.sweep_file import MAX_RUNS

MAX_STEPS = 1_000_000_000
_Runner: TypeAlias = Callable[[RunFunctions], Generator[RunOutcome, None, None]]
_OTHER_TASKS_BLOCKS = 10_000
# Of the track's own tasks, whose references take up to a minute.
_scorings: dict[str, Scoring] = {}


def benchmark_learner(
    learn: Learn | str,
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
    """Score an algorithm: let it learn each task with each seed on a budget of steps, and score its policies.

    Runs have processes of their own, so a script calls this under `if __name__ == "__main__":`. A run that fails is
    reported, and the others go on. Each of the result's `notes` is also given as a `ScoreWarning`.

    Args:
        learn: `learn(make_env, steps, seed)`; or `"module:function"`; or `frugal`, `ppo`, `sb3-ppo`, `sac`, `td3` or
            `dqn`. `make_env()` gives an environment, and `make_env(num_envs=64, reward="log",
            autoreset_mode="SameStep")` a native vector. The function returns any policy that `evaluate` takes, or
            `(policy, env)` to have it scored through the wrappers of `env`.
        steps: the budget of each run, over all its environments. Past 5% more, the run is stopped.
        seeds: how many, or which.
        tasks: ids, by default all eight.
        out: a folder for `track.json`, the tables and the figures. Other learners and budgets may join it. Finished
            runs of the same `name` and `settings` are not run again, and a note says so.
        name: the learner's label, by default the function's name.
        settings: what tells this learner from other versions of it: a dict, a dataclass, an `argparse.Namespace` or
            a text. It is only recorded, and a folder refuses other settings under the same name. By default it is
            the function's name and the arguments that `functools.partial` has bound.
        episodes: how many score each policy, in place of the track's numbers.
        workers: local processes, by default one a core. With 0 it runs in this process, where a debugger can follow.
        scheduler: the address of a Dask scheduler, to use in place of local processes.
        progress: show a progress bar.
        options: options of every task, such as `scenario`.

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
    learner = learner_of(learn, name, settings, workers, scheduler)
    run_all = make_runner(workers, scheduler, min_workers=0)
    (result,) = run_study([learner], [steps], seeds, tasks, out, episodes, options, run_all, progress)
    warn(result.notes)
    return result


def run_study(
    learners: Sequence[Learner],
    budgets: Sequence[int],
    seeds: int | Sequence[int],
    env_ids: Sequence[str] | None,
    out: PathLike | None,
    episodes: int | None,
    options: dict[str, Any],
    run_all: _Runner,
    progress: bool,
) -> list[LearnerResult]:
    """A result for each budget and learner."""
    names = _distinct("learners' names", [learner.name for learner in learners])
    learners_by_name = dict(zip(names, learners, strict=True))
    budgets = _distinct("steps", [whole("steps", steps, 1, MAX_STEPS) for steps in budgets])
    seeds = [*map(checked_seed, seeds)] if isinstance(seeds, Iterable) else range(whole("seeds", seeds, 1, MAX_RUNS))
    tasks = _tasks([*EPISODES] if env_ids is None else env_ids, options, episodes)
    if (count := len(names) * len(budgets) * len(tasks) * len(_distinct("seeds", seeds))) > MAX_RUNS:
        raise ValueError(f"That is {count:,} runs; the limit is {MAX_RUNS:,}.")
    keys = list(product(names, budgets, tasks, seeds))

    changes = _changes([*tasks.values()], options) | ({} if episodes is None else {"episodes": int(episodes)})
    settings = {learner.name: setting_texts(learner.settings) for learner in learners}
    study = Study(
        track_version=TRACK_VERSION, versions=versions(), changes=changes, learners=settings, tasks={}, runs=[]
    )
    folder = None if out is None else Path(out)
    reused = {} if folder is None else _finished_runs(folder, study)
    waiting = [key for key in keys if key not in reused]

    # The rules of the track's own tasks never change. Any other task is measured even if all its runs are stored.
    waiting_ids = {env_id for _, _, env_id, _ in waiting}
    needed = {env_id: tasks[env_id] for env_id in tasks if env_id in waiting_ids or changes or env_id not in EPISODES}
    scorings = _scorings_of(needed, options, episodes, not changes, run_all, progress)
    study["tasks"] = {env_id: scoring.measurements for env_id, scoring in scorings.items()}
    if folder is not None:
        _finished_runs(folder, study)  # This refuses changed rules before any run starts.

    works: dict[Any, Callable[[], Any]] = {}
    for name, steps, env_id, seed in waiting:
        load_learn = learners_by_name[name].load
        works[name, steps, env_id, seed] = partial(learn_and_score, load_learn, scorings[env_id], steps, seed)
    runs = dict(reused)
    with closing(run_all(works)) as outcomes, progress_bar("Runs", len(waiting), progress) as update:
        for done, outcome in enumerate(outcomes, 1):
            name, _, env_id, _ = outcome.key
            runs[outcome.key] = _run(outcome, tasks[env_id])
            if folder is not None:
                _store_run(folder, study, runs[outcome.key], learners_by_name[name])
            update(done)

    results = results_in({**study, "runs": [runs[key] for key in keys]})
    if folder is None:
        return results
    with editing(folder, study) as stored:
        write_outputs(results_in(stored), folder)
    return [replace(result, reuse_note=_reuse_note(result, reused, stored, folder)) for result in results]


def _store_run(folder: Path, study: Study, run: Run, learner: Learner) -> None:
    with editing(folder, study) as stored:
        stored["runs"] = [old for old in stored["runs"] if key_of(old) != key_of(run)]
        stored["runs"].append(run)
        if learner.name in stored["learners"]:
            changed = differing_names(study["learners"][learner.name], setting_texts(learner.settings))
            stored["learners"][learner.name] |= dict.fromkeys(changed, CHANGED_BY_LEARNER)


def _reuse_note(result: LearnerResult, reused: Mapping[Any, Run], stored: Study, folder: Path) -> str | None:
    count = sum(key_of(run) in reused for run in result.runs)
    if not count:
        return None
    if result.learner in stored["learners"]:
        matched_on = f"the learner's name and its settings ({described(stored['learners'][result.learner])})"
    else:
        matched_on = "the learner's name alone, since mec-gym 0.3 recorded no settings"
    return (
        f"{count} of its {len(result.runs)} runs were reused from {folder}. For each task and seed, they were matched "
        f"on {matched_on}. If its code or anything else that it reads has changed, they are out of date: give it "
        "another name, or choose another folder."
    )


def _distinct(what: str, values: Sequence[Any]) -> Sequence[Any]:
    if not values or len({*values}) < len(values):
        raise ValueError(f"Give one or more {what}, each once. Got {values!r:.200}.")
    return values


def _tasks(env_ids: Sequence[str], options: dict[str, Any], episodes: int | None) -> dict[str, Problem]:
    if "reward" in options:
        raise ValueError("The learner chooses the reward: make_env(reward=...).")
    tasks = [make_task(env_id, **options) for env_id in ([env_ids] if isinstance(env_ids, str) else env_ids)]
    for env_id, task in zip([env_ids] if isinstance(env_ids, str) else env_ids, tasks, strict=True):
        if env_id.rpartition(":")[2] != task.env_id:
            raise ValueError(f"{env_id} is registered around {task.env_id}. Give that id here, with its options.")
        episode_seeds(task, 1 if episodes is None else episodes, SUITE_SEED)
    return dict(zip(_distinct("tasks", [task.env_id for task in tasks]), tasks, strict=True))


def _changes(tasks: Sequence[Problem], options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the options that are not some task's default, as plain data."""
    changes = {name: options[name] for task in tasks for name in changed_options(task) if name in options}
    if "scenario" in options and any(
        task.options["scenario"] != make_task(task.env_id).options["scenario"] for task in tasks
    ):
        changes["scenario"] = tasks[0].options["scenario"] | trace_digests(tasks[0])
    return json.loads(json.dumps(changes, default=lambda array: array.tolist()))


def _finished_runs(folder: Path, study: Study) -> dict[Any, Run]:
    refuse_existing(output_files(folder), overwrite=(folder / STUDY_FILE).exists())
    with editing(folder, study) as stored:
        return {key_of(run): run for run in stored["runs"] if not run["error"]}


def _scorings_of(
    tasks: Mapping[str, Problem],
    options: dict[str, Any],
    episodes: int | None,
    is_usual: bool,
    run_all: _Runner,
    progress: bool,
) -> dict[str, Scoring]:
    """Each task's reference is found once, for all its runs."""
    found = {env_id: scoring for env_id, scoring in _scorings.items() if is_usual}
    counts = {
        env_id: episodes or EPISODES.get(env_id) or episodes_for(task, _OTHER_TASKS_BLOCKS)
        for env_id, task in tasks.items()
    }
    works: RunFunctions = {
        env_id: partial(scoring_of, importable_id(env_id), options, counts[env_id])
        for env_id in tasks
        if env_id not in found
    }
    with closing(run_all(works)) as outcomes, progress_bar("References", len(works), progress) as update:
        for done, (env_id, found[env_id], error) in enumerate(outcomes, 1):
            if error:
                raise RuntimeError(f"{env_id} cannot be scored. {error}")
            update(done)
    _scorings.update({env_id: found[env_id] for env_id in EPISODES.keys() & found if is_usual})
    return found


def _run(outcome: RunOutcome, task: Problem) -> Run:
    run = dict.fromkeys(Run.__annotations__) | dict(
        zip(("learner", "steps", "env_id", "seed"), outcome.key, strict=True)
    )
    failure = {"notes": [], "error": f"{outcome.error} (The task's actions are {task.action_space}.)"}
    return cast(Run, run | (failure if outcome.error else outcome.result))
