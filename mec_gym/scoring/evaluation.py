"""Run a policy and the oracle on the same blocks."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from mec_gym.core import Episodes, Problem
from mec_gym.policies import Policy
from mec_gym.policies.request import Request
from mec_gym.policies.resolving import resolve
from mec_gym.policies.types import EnvLike, PolicyLike, WrappersLike
from mec_gym.scoring.chunk_reference import ChunkReference
from mec_gym.scoring.playing import Played, doubts, play
from mec_gym.scoring.report import Report
from mec_gym.scoring.tally import Tally
from mec_gym.support.checks import whole
from mec_gym.support.files import PathLike
from mec_gym.support.generators import global_generators_kept
from mec_gym.support.notes import warn
from mec_gym.support.progress import progress_bar
from mec_gym.support.threads import showing_jobs
from mec_gym.support.usage import Use, record_use, running_code_of
from mec_gym.tasks import TASKS

MAX_BLOCKS = 100_000_000
MAX_SEED = 2**32 - 1
_CHUNK_NUMBERS, _CHUNK_EPISODES = 1_000_000, 4096


class Round(NamedTuple):
    """Policy number `policy` on a chunk of episodes, of which the first has number `first`."""

    policy: int
    first: int
    reference: ChunkReference
    played: Played


def episode_seed(seed: int, episode: int) -> int:
    """The `reset` seed of an evaluation's episode. It is far from the small seeds that training scripts use."""
    return (seed + 1) * 2**32 + episode


def evaluate(
    policy: PolicyLike,
    env_id: EnvLike | None = None,
    episodes: int = 100,
    seed: int = 0,
    *,
    batched: bool | None = None,
    wrappers: WrappersLike = None,
    vecnormalize: PathLike | Literal[False] | None = None,
    allow_pickle: bool = False,
    allow_import: bool = False,
    progress: bool = False,
    **options: Any,
) -> Report:
    """Score a policy against the oracle. Each of the report's `notes` is also given as a `ScoreWarning`.

    It is the short way. `ScoredEnv` scores any loop of your own, whatever is in it.

    Args:
        policy: a name or path as in `make_policy`, `"module:function"`, any `policy(observation) -> action`, what
            `physical` returns, or a Stable-Baselines3 model. Its `reset()`, if any, is called before each episode.
        env_id: an environment's id, by default `MecOffload-v0`; or an environment, which gives its id and options.
            A trained policy whose spaces do not fit the defaults brings those that it was trained with.
        episodes: how many to run, up to 100 million blocks in all.
        seed: picks the episodes. Policies scored with one seed meet the same blocks.
        batched: whether a plain function takes a batch of observations, which is much faster. By default its
            `batched` attribute, or else False: it then sees one observation at a time, episode after episode.
        wrappers: True to play through the wrappers of the environment given; or a function that wraps an
            environment; or another environment, whose wrappers are used. Running statistics are frozen meanwhile,
            and everything is left as found. False plays without any.
        vecnormalize: the file of a Stable-Baselines3 model's `VecNormalize`, if it is not beside the model; or False.
        allow_pickle: as in `make_policy`.
        allow_import: let a stored policy import the channel function that it names.
        progress: show a progress bar.
        options: the environment's options, and `max_episode_steps`, as in `gymnasium.make`.

    Returns:
        A `Report`: the score with its 95% interval, the mean of the task's objective, and notes. For a three-node task
        that is the cost in joules, with the energy and the late rate beside it.

    Example:
        >>> report = mec_gym.evaluate(lambda observation: 0, "MecBinary-v0", episodes=2, scenario="paper")
        >>> round(report.energy_j, 4), report.score < 1
        (0.1, True)
    """
    options |= {"batched": batched, "wrappers": wrappers, "vecnormalize": vecnormalize}
    options |= {"allow_pickle": allow_pickle, "allow_import": allow_import}
    found = resolve({"": [policy]}, Request.of(env_id, seed, options))
    seeds = episode_seeds(found.task, episodes, seed)
    (report,) = evaluate_all(found.policies[""], found.task, len(seeds), seed, progress)
    warn(report.notes)
    return report


def episode_seeds(task: Problem, episodes: int, seed: int) -> range:
    """Those of a whole evaluation, if it is within the limits."""
    episodes = whole(f"episodes (of {task.steps:,} blocks)", episodes, 1, MAX_BLOCKS // task.steps)
    return range(first := episode_seed(whole("seed", seed, 0, MAX_SEED), 0), first + episodes)


def episodes_for(task: Problem, blocks: int, least: int = 1) -> int:
    """A default number of episodes: enough for `blocks`, unless the task's reference is too slow for that."""
    episodes = max(blocks // task.steps, least)
    return min(episodes, _few_episodes(task) or episodes)


def _few_episodes(task: Problem) -> int | None:
    return TASKS[task.env_id].few_episodes if task.env_id in TASKS else None


def drawn_chunks(task: Problem, seeds: range, most: int = _CHUNK_EPISODES) -> Iterator[tuple[int, range, Episodes]]:
    """The episodes of `seeds`, as many at a time as fit in memory: the first one's number, their seeds, and they."""
    size = min(max(_CHUNK_NUMBERS // (task.steps * task.row_width), 1), most)
    for first in range(0, len(seeds), size):
        drawn = Episodes(task, len(these := seeds[first : first + size]))
        drawn.start([np.random.default_rng(seed) for seed in these])
        yield first, these, drawn


def references_for(task: Problem, episodes: int, seed: int, progress: bool = False) -> list[ChunkReference]:
    """The reference on each chunk of an evaluation, without further bounds, for many calls of `evaluate_all`."""
    with global_generators_kept(), showing_jobs(progress):
        chunks = drawn_chunks(task, episode_seeds(task, episodes, seed))
        return [ChunkReference(task, drawn.inputs, drawn.lengths, None) for _, _, drawn in chunks]


def evaluate_all(
    policies: Sequence[Policy],
    task: Problem,
    episodes: int,
    seed: int,
    progress: bool = False,
    on_round: Callable[[Round], None] | None = None,
    play: Callable[..., Played] = play,
    references: Sequence[ChunkReference] = (),
    notes_interval: bool = True,
) -> list[Report]:
    """Score several policies, solving each block only once. It gives no warning."""
    all_seeds, tallies = episode_seeds(task, episodes, seed), [Tally(task) for _ in policies]
    is_slow = _few_episodes(task) is not None  # Then the reference takes the time, and shows its own progress.
    bar = progress_bar(f"Scoring on {task.scenario.name}", episodes * len(policies), progress and not is_slow)
    record_use(Use("episodes", task.env_id))
    with global_generators_kept(), running_code_of("task"), showing_jobs(progress and is_slow), bar as update:
        for chunk, (first, seeds, drawn) in enumerate(drawn_chunks(task, all_seeds)):
            shared = references[chunk] if references else None
            for index, policy in enumerate(policies):
                before = first * len(policies) + index * drawn.count
                played = play(policy, drawn, seeds, first, lambda done, before=before: update(before + done))
                policy.note(*(notes := doubts(task, drawn, played, policy.limit)))
                if notes or not np.array_equal(played.lengths, drawn.lengths):
                    reference = ChunkReference(task, played.inputs, played.lengths, None)
                else:
                    reference = shared = shared or ChunkReference(task, drawn.inputs, drawn.lengths, seeds)
                tallies[index].add(reference, played)
                if on_round is not None:
                    on_round(Round(index, first, reference, played))
    return [tally.report(policy, seed, notes_interval) for policy, tally in zip(policies, tallies, strict=True)]


def notes_of(reports: Sequence[Report]) -> list[str]:
    """Each note once, with the policies that it concerns unless those are all."""
    names: dict[str, dict[str, None]] = {}
    for report in reports:
        for note in report.notes:
            names.setdefault(note, {})[report.policy] = None
    everyone = {report.policy for report in reports}
    return [note if {*whose} == everyone else f"{', '.join(whose)}: {note}" for note, whose in names.items()]
