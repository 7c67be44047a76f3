"""The command `mec-gym render`, which draws a policy's decisions as an animation."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Annotated

import typer

from mec_gym.cli.flags import (
    POLICY_HELP,
    EnvFlags,
    Overwrite,
    PolicyFlags,
    ScenarioFlags,
    request_from_flags,
)
from mec_gym.cli.output import show_notes
from mec_gym.core import NonCausal, Problem
from mec_gym.interop.wrapper_stack import WrapperStack
from mec_gym.policies import Policy
from mec_gym.policies.resolving import resolve_policy
from mec_gym.rendering import Viewer
from mec_gym.support.checks import Array, check_choice, check_integer
from mec_gym.support.files import atomic_path, refuse_existing
from mec_gym.support.progress import progress_bar

MAX_FRAMES = 1000
_FRAME_MS = 1000


def render(
    scenario_flags: ScenarioFlags,
    env_flags: EnvFlags,
    policy_flags: PolicyFlags,
    policy: Annotated[str, typer.Argument(help=f"The policy to draw. {POLICY_HELP}")] = "oracle",
    out: Annotated[
        Path, typer.Option(help="The file to write: a .gif for the animation, or a .png for its last frame.")
    ] = Path("episode.gif"),
    frames: Annotated[
        int, typer.Option(help=f"How many time blocks to play, with one frame for each. At most {MAX_FRAMES}.")
    ] = 20,
    seed: Annotated[int, typer.Option(help="The random seed of the channels and the workload.")] = 0,
    overwrite: Overwrite = False,
) -> None:
    """Draw what a policy does in each time block, as an animation.

    On the built-in tasks, each frame shows the policy's decision above that of the oracle, or of a planner if the task
    has no oracle.
    """
    from PIL import Image

    suffix = check_choice("output suffix", out.suffix.lower(), (".gif", ".png"))
    refuse_existing([out], overwrite)
    request = request_from_flags(scenario_flags, env_flags, policy_flags, seed)
    task, loaded_policy = resolve_policy(policy, request)
    frames = check_integer("frames", frames, 1, MAX_FRAMES)

    images = []
    with progress_bar("Drawing", frames) as show_progress:
        for frame in islice(_play_and_draw(loaded_policy, task, seed), frames):
            images.append(Image.fromarray(frame).quantize())
            show_progress(len(images))

    with atomic_path(out) as scratch:
        if suffix == ".png":
            images[-1].save(scratch, optimize=True)
        else:
            images[0].save(scratch, save_all=True, append_images=images[1:], duration=_FRAME_MS, loop=0)
    print(f"Wrote {out}")
    show_notes(loaded_policy.notes)


def _play_and_draw(policy: Policy, task: Problem, seed: int | None) -> Iterator[Array]:
    """Play episodes without end, through the policy's wrappers, and yield an RGB frame for each block."""
    viewer = Viewer("rgb_array")
    stack = policy.stack or WrapperStack()
    with stack.switched_to(task, []) as (env, single):
        episodes = single.wrapped.bare.episodes

        # A wrapper may play several blocks in one step, so the frames are drawn by a listener inside the wrappers.
        new_frames: list[Array] = []
        episodes.listeners += (lambda step: new_frames.append(viewer.render(episodes, 0)),)
        if isinstance(policy.rule, NonCausal):  # Such a rule looks ahead in the episode.
            policy.rule.episodes = episodes
        single.prepare_episode(0)

        while True:
            policy.reset()
            observation, _ = env.reset(seed=seed)
            seed = None  # Later episodes continue the same random sequence.
            is_over = False
            while not is_over:
                observation, _, terminated, truncated, _ = env.step(policy(observation))
                is_over = terminated or truncated
                yield from new_frames
                new_frames.clear()
