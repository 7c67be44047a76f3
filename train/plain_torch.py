"""A policy gradient with a learned baseline, in plain torch on the native vector environment.

Usage: python train/plain_torch.py [STEPS]
"""

import sys
from typing import Any

import gymnasium as gym
import torch
from torch import nn

import mec_gym

ENVS = 1024


def network(outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(4, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, outputs))


if __name__ == "__main__":
    updates = (int(sys.argv[1]) if len(sys.argv) > 1 else 3_000_000) // ENVS
    torch.manual_seed(0)
    torch.set_num_threads(1)
    # With same-step resets, every step is a real block.
    envs = gym.make_vec("MecOffload-v0", ENVS, autoreset_mode="SameStep", power="minimal", reward="log")
    actor, critic = network(4), network(1)
    optimiser = torch.optim.Adam([*actor.parameters(), *critic.parameters()])

    observations, _ = envs.reset(seed=0)
    for update in range(updates):
        remaining = 1 - update / updates
        inputs = torch.from_numpy(observations)
        choice = torch.distributions.Normal(actor(inputs), 0.02 + 0.2 * remaining)
        actions = choice.sample()
        observations, rewards = envs.step(actions.numpy())[:2]
        advantages = torch.from_numpy(rewards).float() - critic(inputs)[:, 0]
        loss = (advantages**2 - advantages.detach() * choice.log_prob(actions).sum(dim=1)).mean()
        optimiser.param_groups[0]["lr"] = 3e-3 * remaining
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        if update % 500 == 0:
            print(f"{update * ENVS:>9,} steps: mean reward {rewards.mean():.3f}")

    def policy(batch: Any) -> Any:
        return actor(torch.from_numpy(batch)).detach().numpy()

    print(mec_gym.evaluate(policy, "MecOffload-v0", batched=True, power="minimal"))
