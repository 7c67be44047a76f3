"""Tasks as a user of version 0.3 wrote them, on its public names alone. Never change them to suit a later version."""

from typing import Annotated

import gymnasium as gym
import numpy as np
from gymnasium import spaces

import mec_gym


def at_home(bits):
    """The allocations in which the user computes `bits` itself, and sends nothing."""
    nothing = np.zeros((*bits.shape, 3))
    return mec_gym.Allocation(slots_s=nothing, bits=bits[..., None] * [1, 0, 0], powers_w=nothing)


def chosen(allocations, choices):
    """For each step, the one of `allocations` that its choice names."""
    steps = np.arange(len(choices))
    slots_s = np.array([allocation.slots_s for allocation in allocations])
    bits = np.array([allocation.bits for allocation in allocations])
    powers_w = np.array([allocation.powers_w for allocation in allocations])
    return mec_gym.Allocation(
        slots_s=slots_s[choices, steps], bits=bits[choices, steps], powers_w=powers_w[choices, steps]
    )


def shares_of(actions):
    """From [-1, 1] to [0, 1]."""
    return (actions + 1) / 2


class WakeUp(mec_gym.PhysicalUnits, mec_gym.Task):
    """The radio takes energy to wake up. Actions: 0 to work alone, and 1 for the best split over all three nodes."""

    env_id = "WakeUp-v0"
    action_space = spaces.Discrete(2)
    info_keys = ("wake_up_j",)

    def __init__(self, wake_up_j: Annotated[float, "Spent in each block in which the user sends."] = 0.02, **options):
        super().__init__(wake_up_j=wake_up_j, **options)
        self.wake_up_j = wake_up_j

    def choices(self, state):
        alone = mec_gym.solve(state.block, self.system, "local", late_price=self.late_price)
        together = mec_gym.solve(state.block, self.system, "joint", late_price=self.late_price)
        return [alone.allocation, together.allocation]

    def allocate(self, state, actions):
        return chosen(self.choices(state), actions)

    def optimal_allocation(self, state):
        choices = self.choices(state)
        costs_j = [self.costs(state, allocation).cost_j for allocation in choices]
        return chosen(choices, np.argmin(costs_j, axis=0))

    def actions_for(self, state, allocation):
        sends = allocation.slots_s.sum(axis=-1) > 0
        return sends.astype(int)

    def costs(self, state, allocation):
        costs = super().costs(state, allocation)
        sends = allocation.slots_s.sum(axis=-1) > 0
        costs.own["wake_up_j"] = self.wake_up_j * sends
        costs.add_energy(costs.own["wake_up_j"])
        return costs

    def figures(self, means):
        return {"awake_share": means["wake_up_j"] / self.wake_up_j}

    def notes(self):
        notes = super().notes()
        if self.wake_up_j > 10:
            notes.append("Waking up costs so much that the radio is never used.")
        return notes


class JobState(mec_gym.State):
    """Its `task_bits` are what is left of the job."""

    blocks_left = mec_gym.Field()


class Job(mec_gym.Bounds, mec_gym.Task):
    """One job, computed at home by the episode's end. Actions: the share of what is left to compute now."""

    env_id = "Job-v0"
    horizon = "finite"
    state_type = JobState
    action_space = spaces.Box(-1.0, 1.0, (1,))
    observation_space = spaces.Box(0.0, 1000.0, (2,))

    def __init__(self, episode_blocks=4, **options):
        super().__init__(episode_blocks=episode_blocks, **options)

    def draw(self, rngs, first=None):
        inputs, lengths = super().draw(rngs, first)
        job_bits = np.array([rng.uniform(1e5, 3e5) for rng in rngs])
        inputs.task_bits = 0.0
        inputs[0].task_bits = job_bits
        inputs.blocks_left = np.arange(self.steps, -1, -1)[:, None]
        return inputs, lengths

    def observe(self, state):
        return np.column_stack([state.task_bits / 1e5, state.blocks_left]).astype(np.float32)

    def allocate(self, state, actions):
        shares = np.where(state.blocks_left > 1, shares_of(actions[:, 0]), 1.0)
        return at_home(shares * state.task_bits)

    def optimal_allocation(self, state):
        return at_home(state.task_bits / np.maximum(state.blocks_left, 1))

    def costs(self, state, allocation):
        """Bits are late only after the last block."""
        costs = super().costs(state, allocation)
        waits = state.blocks_left > 1
        costs.own["left_bits"] = np.where(waits, costs.late_bits, 0.0)
        costs.late_bits = np.where(waits, 0.0, costs.late_bits)
        costs.is_late = np.where(waits, 0.0, costs.is_late)
        costs.cost_j = costs.energy_j + self.late_price * costs.late_bits
        return costs

    def transition(self, state, costs, following):
        following.task_bits = costs.own["left_bits"]

    def even_cost_j(self, bits, blocks, duration_s):
        """The energy of computing `bits` at one speed over so many blocks."""
        cycles = self.system.user_cycles_per_bit * bits
        return self.system.user_capacitance * cycles**3 / (np.maximum(blocks, 1) * duration_s) ** 2

    def optimum(self, inputs):
        """Equal parts are best. This bound and the causal one each leave a margin, so that reports tell them apart."""
        states = inputs[:-1].copy()
        share_bits = inputs[0].task_bits / self.steps
        states.task_bits = share_bits * states.blocks_left
        allocation = self.optimal_allocation(states)
        costs = self.costs(states, allocation)
        outage = np.zeros(states.task_bits.shape, bool)
        return mec_gym.Optimum(costs, allocation, outage, bound_j=0.98 * costs.cost_j.sum(axis=0))

    def causal_bound_j(self, inputs, seeds):
        first = inputs[0]
        return 0.99 * self.even_cost_j(first.task_bits, first.blocks_left, first.duration_s)

    def regret_j(self, state, costs):
        before_j = self.even_cost_j(state.task_bits, state.blocks_left, state.duration_s)
        after_j = self.even_cost_j(costs.own["left_bits"], state.blocks_left - 1, state.duration_s)
        return costs.cost_j + after_j - before_j


class Backlog(mec_gym.Task):
    """Bits that are not served wait for the next block, at a price. Actions: the share of the backlog to serve."""

    env_id = "Backlog-v0"
    horizon = "infinite"
    action_space = spaces.Box(-1.0, 1.0, (1,))
    info_keys = ("backlog_bits",)
    wait_price = 3e-7
    end_price = 2e-6

    def allocate(self, state, actions):
        served = mec_gym.Block(
            task_bits=shares_of(actions[:, 0]) * state.task_bits,
            duration_s=state.duration_s,
            gain_user_helper=state.gain_user_helper,
            gain_user_ap=state.gain_user_ap,
            gain_helper_ap=state.gain_helper_ap,
        )
        return mec_gym.solve(served, self.system, late_price=self.late_price).allocation

    def optimal_allocation(self, state):
        """Serve the bits that cost less now than they would if they were left to the end."""
        return mec_gym.solve(state.block, self.system, late_price=self.end_price).allocation

    def costs(self, state, allocation):
        costs = super().costs(state, allocation)
        costs.own["backlog_bits"] = costs.late_bits.copy()
        costs.cost_j = costs.energy_j + self.wait_price * costs.late_bits
        costs.late_bits = 0.0
        costs.is_late = 0.0
        return costs

    def transition(self, state, costs, following):
        following.task_bits += costs.own["backlog_bits"]

    def final_cost_j(self, costs):
        return self.end_price * costs.own["backlog_bits"]


class Crew(mec_gym.Team):
    """Users who each own a part of the block's task. Actions: for each user, the share of its part to compute."""

    env_id = "Crew-v0"
    family = "crew"

    def __init__(self, users: Annotated[int, "How many users."] = 2, **options):
        super().__init__(users=users, **options)
        self.users = users
        self.interface = f"crew-{users}"
        self.action_space = spaces.Box(-1.0, 1.0, (users,))
        self.observation_space = spaces.Box(0.0, 1000.0, (users,))

    def user_bits(self, state):
        """`[n, users]`. The first user has the whole of the scenario's task, the second half as much, and so on."""
        return state.task_bits[:, None] / np.arange(1, self.users + 1)

    def observe(self, state):
        return (self.user_bits(state) / 1e5).astype(np.float32)

    def user_blocks(self, state, allocation):
        blocks = mec_gym.State(np.repeat(state.table[:, None], self.users, axis=1))
        blocks.task_bits = self.user_bits(state)
        return blocks

    def allocate(self, state, actions):
        return at_home(shares_of(actions) * self.user_bits(state))

    def optimal_allocation(self, state):
        blocks = self.user_blocks(state, None)
        return mec_gym.solve(blocks.block, self.system, "local", late_price=self.late_price).allocation


class RentedServer(type(gym.make("MecBinary-v0").unwrapped.task)):
    """`MecBinary-v0`, where each bit that the AP computes has a fee."""

    env_id = "RentedServer-v0"
    fee_j_per_bit = 2e-7

    def costs(self, state, allocation):
        costs = super().costs(state, allocation)
        costs.cost_j += self.fee_j_per_bit * allocation.bits[..., 2]
        return costs

    def optimal_allocation(self, state):
        choices = [self.allocate(state, np.full(len(state), action)) for action in range(3)]
        costs_j = [self.costs(state, allocation).cost_j for allocation in choices]
        return chosen(choices, np.argmin(costs_j, axis=0))


def stay_home(task, observations):
    return np.zeros(len(observations), int)


def do_all(task, observations):
    return np.ones((len(observations), *task.action_space.shape))


def spread_evenly(task, observations):
    blocks_left = np.maximum(observations[:, 1:], 1)
    return 2 / blocks_left - 1


mec_gym.register(WakeUp, {"home": stay_home}, suite_episodes=2)
mec_gym.register(Job, {"at-once": do_all, "even": spread_evenly}, suite_episodes=2)
mec_gym.register(Backlog, {"all": do_all}, suite_episodes=2)
mec_gym.register(Crew, {"all": do_all}, suite_episodes=2, board_options=("users",))
mec_gym.register(RentedServer, {"home": stay_home})
