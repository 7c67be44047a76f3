"""PPO with Stable-Baselines3 alone, scored against the oracle as it learns.

Usage: python train/plain_sb3.py [STEPS]
"""

import sys

import torch
from stable_baselines3 import PPO

import mec_gym
from mec_gym.training import ScoreCallback, make_sb3_env

if __name__ == "__main__":
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000
    torch.set_num_threads(1)
    model = PPO(
        "MlpPolicy",
        make_sb3_env("MecOffload-v0", num_envs=512, power="minimal", reward="log"),
        gamma=0.0,  # An action has no effect on later blocks.
        n_steps=4,
        n_epochs=2,
        batch_size=512,
        learning_rate=lambda remaining: 2e-3 * max(remaining, 0),
        policy_kwargs={"log_std_init": -1.5},
        seed=0,
    )
    scores = ScoreCallback(every=steps // 5)
    model.learn(steps, scores)
    for done, report in scores.reports:
        print(f"{done:>9,} steps: validation score {report.score:.4f}")
    print(mec_gym.evaluate(model, "MecOffload-v0", power="minimal"))
