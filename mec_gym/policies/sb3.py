"""Stable-Baselines3 models as policies. The library loads only when a `.zip` does."""

import json
import zipfile
from functools import partial
from pathlib import Path
from typing import Any

from mec_gym.engine import Rule, Task
from mec_gym.support.checks import Array, require


def sb3_rule(model: Any, task: Task) -> Rule:
    """The model's deterministic action, through its `VecNormalize` if it has one."""
    for kind in ("observation_space", "action_space"):
        theirs, ours = getattr(model, kind, None), getattr(task, kind)
        if theirs is not None and (theirs.shape != ours.shape or (kind == "action_space" and theirs != ours)):
            raise ValueError(f"The model does not fit: its {kind} is {theirs}, and this {task.env_id} has {ours}.")
    return partial(_predict, model)


def _predict(model: Any, observations: Array) -> Array:
    normaliser = model.get_vec_normalize_env() if hasattr(model, "get_vec_normalize_env") else None
    return model.predict(normaliser.normalize_obs(observations) if normaliser else observations, deterministic=True)[0]


def load_sb3_zip(path: Path, allow_pickle: bool) -> Any:
    if not allow_pickle:
        raise ValueError(
            f"{path} is a Stable-Baselines3 file, and loading one can run any code. "
            "If you trust it, pass --allow-pickle (allow_pickle=True in Python)."
        )
    sb3 = require("stable_baselines3", "train", "Loading a Stable-Baselines3 model")
    try:
        with zipfile.ZipFile(path) as archive:
            family = json.loads(archive.read("data"))["policy_class"]["__module__"].split(".")[-2]
    except (zipfile.BadZipFile, KeyError, ValueError, IndexError) as error:
        raise ValueError(f"{path} is damaged, or is no Stable-Baselines3 model: {error!r}.") from None
    # The file names only its policy class. PPO and A2C share one, as do TD3 and DDPG, and they predict alike.
    return {"sac": sb3.SAC, "td3": sb3.TD3, "dqn": sb3.DQN}.get(family, sb3.PPO).load(path, device="cpu")
