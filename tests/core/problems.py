"""Small problems whose optimum is known by hand."""

import copy

import numpy as np
from gymnasium import spaces

import mec_gym
from mec_gym import Objective, Reference, register


class Target(mec_gym.Problem):
    """Each step names an action, and costs 1 plus the distance from it."""

    env_id = "Target-v0"
    objective = Objective("distance")
    reference = "optimum"
    observation_space = spaces.Box(-np.inf, np.inf, (2,))
    action_space = spaces.Box(0, 10, (2,))

    def sample(self, rng, steps):
        space = copy.deepcopy(self.action_space)
        space.seed(int(rng.integers(2**31)))
        return {"target": np.array([space.sample() for _ in range(steps)])}

    def observe(self, state):
        return state.target.reshape(len(state), -1)

    def step(self, state, actions):
        return {"distance": 1 + np.abs(actions - state.target).reshape(len(state), -1).sum(axis=1)}

    def optimal_actions(self, state):
        return state.target


class Savings(mec_gym.Problem):
    """A stock is sold once, at a price uniform from 0 to 1. With two steps, sell first if it is over 1/2."""

    env_id = "Savings-v0"
    objective = Objective("income", maximise=True)
    reference = "optimum"
    horizon = "finite"
    observation_space = spaces.Box(0, 2, (2,))
    action_space = spaces.Discrete(2)

    def __init__(self, episode_blocks=2, **options):
        super().__init__(episode_blocks=episode_blocks, **options)

    def sample(self, rng, steps):
        return {"price": rng.random(steps)}

    def start(self, rng):
        return {"stock": 1}

    def observe(self, state):
        return np.column_stack([state.price, state.steps_left])

    def step(self, state, actions):
        sold = state.stock * actions
        return {"income": sold * state.price, "per_step_left": 1 / state.steps_left, "next_stock": state.stock - sold}

    def solve(self, inputs):
        return Reference(policy=lambda state: 1 * ((state.price > 0.5) | (state.steps_left == 1)))


def variant(base, **members):
    register(type("Variant", (base,), {"env_id": "Variant-v0", **members}))
    return "Variant-v0"


def with_actions(space, **members):
    size = int(np.prod(space.shape))
    return variant(Target, action_space=space, observation_space=spaces.Box(-np.inf, np.inf, (size,)), **members)


SPACES = [
    spaces.Box(np.float32([0, 1e9]), np.float32([0.2, 3e9])),
    spaces.Box(-5, 2, (2, 3), np.float64),
    spaces.Box(np.float32([0, -np.inf, -np.inf]), np.float32([np.inf, np.inf, 4])),
    spaces.Discrete(3, start=-1),
    spaces.MultiDiscrete([2, 5, 3]),
    spaces.MultiBinary(4),
    spaces.MultiBinary([2, 3]),
]
