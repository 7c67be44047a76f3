"""Score policies against a task's reference, on the same episodes.

An evaluation has five steps, and each has its module:

1. Resolve the task and the policy that the user named (`policies/resolving.py`).
2. Draw the episodes (`scored_episodes.py`).
3. Play the policy on them (`playing.py`).
4. Find the reference on the same episodes (`chunk_reference.py`).
5. Add both up, and make the report (`tally.py`).
"""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

from mec_gym.core import Problem
from mec_gym.policies import Policy
from mec_gym.policies.request import Request
from mec_gym.policies.resolving import resolve_one
from mec_gym.policies.types import EnvLike, PolicyLike, WrappersLike
from mec_gym.scoring.chunk_reference import ChunkReference, References
from mec_gym.scoring.played import Played
from mec_gym.scoring.playing import play
from mec_gym.scoring.report import Report
from mec_gym.scoring.scored_episodes import draw_chunks, episode_seeds, slow_reference_episodes
from mec_gym.scoring.tally import Tally
from mec_gym.support.files import PathLike
from mec_gym.support.generators import preserve_global_generators
from mec_gym.support.notes import warn
from mec_gym.support.progress import counting_bar
from mec_gym.support.threads import show_job_progress
from mec_gym.support.usage import ResourceUse, record_use, running_code_of


class PlayedChunk(NamedTuple):
    """One policy's play on one chunk of episodes, beside the reference. `record` makes its table from these."""

    policy_index: int
    first_episode: int
    reference: ChunkReference
    played: Played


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

    This function runs the loop for you. To score a loop of your own, whatever is in it, use `ScoredEnv`.

    Args:
        policy: a name or path as in `make_policy`, `"module:function"`, any `policy(observation) -> action`, what
            `physical` returns, or a Stable-Baselines3 model. Its `reset()`, if any, is called before each episode.
        env_id: an environment's id, by default `MecOffload-v0`; or an environment, which gives its id and options.
            A trained policy whose spaces do not fit the defaults brings those that it was trained with.
        episodes: how many episodes to run, up to 100 million blocks in all.
        seed: chooses the episodes. Policies scored with one seed meet the same blocks.
        batched: whether a plain function takes a batch of observations, which is much faster. The default is
            its `batched` attribute, or else False. It then sees one observation at a time, episode after episode.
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
    keywords = options | {
        "batched": batched,
        "wrappers": wrappers,
        "vecnormalize": vecnormalize,
        "allow_pickle": allow_pickle,
        "allow_import": allow_import,
    }
    resolved = resolve_one(policy, Request.of(env_id, seed, keywords))
    episode_seeds(resolved.task, episodes, seed)  # This refuses bad values before loading, which can be slow.
    loaded_policy = resolved.load_only_policy()
    (report,) = evaluate_all([loaded_policy], resolved.task, episodes, seed, progress)
    warn(report.notes)
    return report


def evaluate_all(
    policies: Sequence[Policy],
    task: Problem,
    episodes: int,
    seed: int,
    progress: bool = False,
    on_chunk: Callable[[PlayedChunk], None] | None = None,
    references: Sequence[ChunkReference] = (),
) -> list[Report]:
    """Score several loaded policies on the same episodes, and find the reference only once. It gives no warning.

    Args:
        on_chunk: called after each policy has played each chunk.
        references: the result of `references_for`, if the same episodes are scored many times.
    """
    seeds = episode_seeds(task, episodes, seed)
    tallies = [Tally(task) for _ in policies]
    record_use(ResourceUse("episodes", task.env_id))

    # A slow reference takes nearly all the time, so its own progress is shown in place of that of the episodes.
    is_slow = slow_reference_episodes(task) is not None
    bar = counting_bar(f"Scoring on {task.scenario.name}", len(seeds) * len(policies), progress and not is_slow)
    with preserve_global_generators(), running_code_of("task"), show_job_progress(progress and is_slow), bar as advance:
        for chunk_index, chunk in enumerate(draw_chunks(task, seeds)):
            chunk_references = References(chunk, references[chunk_index] if references else None)
            for policy_index, policy in enumerate(policies):
                played = play(policy, chunk, advance)
                reference = chunk_references.matching(played)
                tallies[policy_index].add(reference, played)
                if on_chunk is not None:
                    on_chunk(PlayedChunk(policy_index, chunk.first_episode, reference, played))
    return [tally.report(policy, seed) for policy, tally in zip(policies, tallies, strict=True)]


def references_for(task: Problem, episodes: int, seed: int, progress: bool = False) -> list[ChunkReference]:
    """Find the reference, without further bounds, on each chunk of an evaluation that will be made many times."""
    seeds = episode_seeds(task, episodes, seed)
    references = []
    with preserve_global_generators(), show_job_progress(progress):
        for chunk in draw_chunks(task, seeds):
            references.append(ChunkReference(task, chunk.episodes.inputs, chunk.episodes.lengths, None))
    return references


def notes_of(reports: Sequence[Report]) -> list[str]:
    """Return each note of the reports once. A note that concerns only some of the policies starts with their names."""
    policies_by_note: dict[str, list[str]] = {}
    for report in reports:
        for note in report.notes:
            policies_by_note.setdefault(note, []).append(report.policy)

    all_policies = {report.policy for report in reports}
    notes = []
    for note, policies in policies_by_note.items():
        if set(policies) == all_policies:
            notes.append(note)
        else:
            names = ", ".join(dict.fromkeys(policies))
            notes.append(f"{names}: {note}")
    return notes
