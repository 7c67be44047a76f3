"""Train a policy by REINFORCE with a learned baseline, in plain torch on the native vector environment.

An action has no effect on later blocks, so the return of an action is just the reward of its own step.

Usage: python train/plain_torch.py [STEPS]
"""

import sys

import gymnasium as gym
import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

import mec_gym

NUM_ENVS = 1024
OBSERVATION_SIZE = 4
ACTION_SIZE = 4
HIDDEN_SIZE = 64


def make_network(output_size: int) -> nn.Module:
    return nn.Sequential(
        nn.Linear(OBSERVATION_SIZE, HIDDEN_SIZE),
        nn.ReLU(),
        nn.Linear(HIDDEN_SIZE, HIDDEN_SIZE),
        nn.ReLU(),
        nn.Linear(HIDDEN_SIZE, output_size),
    )


def train(steps: int) -> nn.Module:
    """Return a network that maps observations to actions."""
    # With same-step resets, every step is a real block.
    envs = gym.make_vec("MecOffload-v0", NUM_ENVS, autoreset_mode="SameStep", power="minimal", reward="log")
    actor = make_network(ACTION_SIZE)
    critic = make_network(1)
    optimiser = torch.optim.Adam([*actor.parameters(), *critic.parameters()])

    updates = steps // NUM_ENVS
    observations, _ = envs.reset(seed=0)
    for update in range(updates):
        # The exploration noise and the learning rate both fall linearly.
        progress_remaining = 1 - update / updates
        noise_std = 0.02 + 0.2 * progress_remaining
        optimiser.param_groups[0]["lr"] = 3e-3 * progress_remaining

        inputs = torch.from_numpy(observations)
        action_distribution = torch.distributions.Normal(actor(inputs), noise_std)
        actions = action_distribution.sample()
        observations, rewards, _, _, _ = envs.step(actions.numpy())

        # The critic learns the expected reward, and the actor makes actions likelier that did better than expected.
        advantages = torch.from_numpy(rewards).float() - critic(inputs)[:, 0]
        critic_losses = advantages**2
        log_probabilities = action_distribution.log_prob(actions).sum(dim=1)
        loss = (critic_losses - advantages.detach() * log_probabilities).mean()

        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        if update % 500 == 0:
            print(f"{update * NUM_ENVS:>9,} steps: mean reward {rewards.mean():.3f}")
    return actor


def main() -> None:
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else 3_000_000
    torch.manual_seed(0)
    torch.set_num_threads(1)
    actor = train(steps)

    def policy(observations: NDArray[np.float32]) -> NDArray[np.float32]:
        return actor(torch.from_numpy(observations)).detach().numpy()

    print(mec_gym.evaluate(policy, "MecOffload-v0", batched=True, power="minimal"))


if __name__ == "__main__":
    main()
