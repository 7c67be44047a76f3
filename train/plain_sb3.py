"""Train PPO with Stable-Baselines3 alone, and score it against the oracle as it learns.

Usage: python train/plain_sb3.py [STEPS]
"""

import sys

import torch
from stable_baselines3 import PPO

import mec_gym
from mec_gym.training import ScoreCallback, make_sb3_env


def learning_rate(progress_remaining: float) -> float:
    """Fall linearly to zero. The last rollout may overshoot the budget, which makes the argument negative."""
    return 2e-3 * max(progress_remaining, 0)


def main() -> None:
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000
    torch.set_num_threads(1)

    envs = make_sb3_env("MecOffload-v0", num_envs=512, power="minimal", reward="log")
    model = PPO(
        "MlpPolicy",
        envs,
        gamma=0.0,  # An action has no effect on later blocks.
        n_steps=4,
        n_epochs=2,
        batch_size=512,
        learning_rate=learning_rate,
        policy_kwargs={"log_std_init": -1.5},
        seed=0,
    )
    score_callback = ScoreCallback(every=steps // 5)
    model.learn(steps, score_callback)

    for steps_done, report in score_callback.reports:
        print(f"{steps_done:>9,} steps: validation score {report.score:.4f}")
    print(mec_gym.evaluate(model, "MecOffload-v0", power="minimal"))


if __name__ == "__main__":
    main()
