"""`mec-gym render`."""

from pathlib import Path
from typing import Annotated

import gymnasium as gym
import typer

from mec_gym.cli.flags import POLICY_HELP, AllowPickle, EnvFlags, Overwrite, ScenarioFlags, with_flags
from mec_gym.scoring.evaluation import as_policy
from mec_gym.scoring.run_folder import training_settings
from mec_gym.support.checks import choice, whole
from mec_gym.support.files import atomic, refuse_existing
from mec_gym.support.progress import progress_bar

MAX_FRAMES = 1000
_FRAME_MS = 1000


@with_flags
def render(
    where: ScenarioFlags,
    flags: EnvFlags,
    policy: Annotated[str, typer.Argument(help=POLICY_HELP)] = "oracle",
    out: Annotated[Path, typer.Option(help="A .gif, or a .png of the last frame.")] = Path("episode.gif"),
    frames: Annotated[int, typer.Option(help=f"Blocks to play, at most {MAX_FRAMES}.")] = 20,
    seed: Annotated[int, typer.Option(help="Picks the blocks.")] = 0,
    allow_pickle: AllowPickle = False,
    overwrite: Overwrite = False,
) -> None:
    """Draw what a policy does with each block, above what the oracle does."""
    from PIL import Image

    suffix = choice("output suffix", out.suffix.lower(), (".gif", ".png"))
    refuse_existing([out], overwrite)
    env_id, options = flags.resolve(where, training_settings([policy]))
    env = gym.make(env_id, render_mode="rgb_array", **options).unwrapped
    player, pictures = as_policy(policy, env, seed, None, allow_pickle), []
    observation, _ = env.reset(seed=whole("seed", seed, 0))
    with progress_bar("Drawing", whole("frames", frames, 1, MAX_FRAMES)) as update:
        for frame in range(frames):
            observation, _, terminated, truncated, _ = env.step(player(observation))
            pictures.append(Image.fromarray(env.render()).quantize())  # type: ignore[arg-type]
            if terminated or truncated:
                observation, _ = env.reset()
            update(frame + 1)
    with atomic(out) as scratch:
        if suffix == ".png":
            pictures[-1].save(scratch, optimize=True)
        else:
            pictures[0].save(scratch, save_all=True, append_images=pictures[1:], duration=_FRAME_MS, loop=0)
    print(f"Wrote {out}")
