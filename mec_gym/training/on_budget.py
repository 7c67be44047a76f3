"""Offers the built-in learners to the learning track, in the same form as a function that a user would write."""

from collections.abc import Callable
from typing import Any

import stable_baselines3 as sb3

from mec_gym.policies import Policy
from mec_gym.training.adapter import VecEnvAdapter
from mec_gym.training.export import model_to_network
from mec_gym.training.learners import make_model_free_learner
from mec_gym.training.recipe import load_recipe
from mec_gym.training.runs import one_torch_thread, training_env_seed

# These are Stable-Baselines3's default settings of Adam, with torch's faster fused kernel.
_ADAM_ARGUMENTS = {"eps": 1e-5, "fused": True}


def learn(name: str, make_env: Callable[..., Any], steps: int, seed: int) -> Policy:
    """Train the built-in learner `name` on environments from `make_env`, and return its policy.

    `sb3-ppo` is Stable-Baselines3's PPO with its defaults. Any other name is an algorithm with our recipe.
    """
    env = make_env()
    task = env.task
    with one_torch_thread():
        if name == "sb3-ppo":
            policy_arguments = {"optimizer_kwargs": _ADAM_ARGUMENTS}
            model = sb3.PPO("MlpPolicy", env, policy_kwargs=policy_arguments, seed=seed, device="cpu")
            model.learn(steps)
            return Policy(name, task, model_to_network(model, task))

        # The track forbids changes to the task, so the whole late price is charged from the start.
        recipe = load_recipe(name, task, {"steps": steps, "first_penalty": 1.0})
        envs = VecEnvAdapter(make_env(recipe.envs, recipe.reward, autoreset_mode="SameStep"))
        learner = make_model_free_learner(name, recipe, task, envs, seed)
        learner.learn(steps, training_env_seed(seed), on_progress=lambda _: None)
        return Policy(name, task, learner.network())
