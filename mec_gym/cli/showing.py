"""`mec-gym render`."""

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
    request_of,
)
from mec_gym.cli.output import show_notes
from mec_gym.core import NonCausal, Problem
from mec_gym.interop.stack import Stack
from mec_gym.policies import Policy
from mec_gym.policies.resolving import resolve
from mec_gym.rendering import Viewer
from mec_gym.support.checks import Array, choice, whole
from mec_gym.support.files import atomic, refuse_existing
from mec_gym.support.progress import progress_bar

MAX_FRAMES = 1000
_FRAME_MS = 1000


def render(
    where: ScenarioFlags,
    flags: EnvFlags,
    how: PolicyFlags,
    policy: Annotated[str, typer.Argument(help=POLICY_HELP)] = "oracle",
    out: Annotated[Path, typer.Option(help="A .gif, or a .png of the last frame.")] = Path("episode.gif"),
    frames: Annotated[int, typer.Option(help=f"Blocks to play, at most {MAX_FRAMES}.")] = 20,
    seed: Annotated[int, typer.Option(help="Picks the blocks.")] = 0,
    overwrite: Overwrite = False,
) -> None:
    """Draw what a policy does with each block. A three-node task shows it above what the oracle does."""
    from PIL import Image

    suffix = choice("output suffix", out.suffix.lower(), (".gif", ".png"))
    refuse_existing([out], overwrite)
    found, pictures = resolve({"": [policy]}, request_of(where, flags, how, seed)), []
    task, (player,) = found.task, found.policies[""]
    with progress_bar("Drawing", whole("frames", frames, 1, MAX_FRAMES)) as update:
        for picture in islice(_pictures(player, task, seed), frames):
            pictures.append(Image.fromarray(picture).quantize())
            update(len(pictures))
    with atomic(out) as scratch:
        if suffix == ".png":
            pictures[-1].save(scratch, optimize=True)
        else:
            pictures[0].save(scratch, save_all=True, append_images=pictures[1:], duration=_FRAME_MS, loop=0)
    print(f"Wrote {out}")
    show_notes(player.notes)


def _pictures(player: Policy, task: Problem, seed: int | None) -> Iterator[Array]:
    """One for each block, even where wrappers play several in a step."""
    viewer, drawn = Viewer("rgb_array"), []
    with (player.stack or Stack()).lent(task, []) as (env, single):
        episodes = single.wrapped.bare.episodes
        episodes.listeners += (lambda step: drawn.append(viewer.render(episodes, 0)),)
        if isinstance(player.rule, NonCausal):
            player.rule.episodes = episodes
        single.begin(0)
        while True:
            player.reset()
            observation, is_over, seed = env.reset(seed=seed)[0], False, None
            while not is_over:
                observation, _, terminated, truncated, _ = env.step(player(observation))
                is_over = terminated or truncated
                yield from drawn
                drawn.clear()
