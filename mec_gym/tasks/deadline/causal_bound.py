"""A lower bound on the mean cost of every causal policy, by information relaxation.

A clairvoyant is charged for its foresight. With `surprise[t]` the planner's price in block `t`, less its mean given all
before that block, each bit finished in a block is paid the sum of the surprises up to it. A causal policy chooses the
bits it leaves before the next surprise, so on average it is paid nothing. Hence no causal policy costs less on average
than the least cost net of that pay, which the clairvoyant can find by working all blocks to one shifted price.
"""

from collections.abc import Iterable

import numpy as np

from mec_gym.model.block import BLOCK, BLOCK_WIDTH, GAINS
from mec_gym.solvers.horizon import bits_at_price
from mec_gym.support.checks import Array
from mec_gym.tasks.deadline.planner import Memory, Planner
from mec_gym.three_node.amounts import with_task

_HALVINGS = 16


def relaxed_bound_j(planner: Planner, inputs: Array, others: Iterable[Array]) -> Array:
    """`[episodes]`. `others` holds, for each step after the first, blocks `[k, episodes, 5]` as likely as its own."""
    job, blocks = planner.job, inputs[:-1, :, BLOCK]
    done, prices, surprises = (np.zeros(blocks.shape[:2]) for _ in range(3))
    memory, bits_left, others = Memory.first(blocks[0, :, GAINS]), np.full(blocks.shape[1], job.bits), iter(others)
    for step in range(job.blocks):
        if step:
            unseen = next(others)
            copies = Memory(*(np.tile(part, (len(unseen), 1)) for part in memory))
            flat = unseen.reshape(-1, BLOCK_WIDTH)
            _, likely = _play(planner, flat, copies.then(flat[:, GAINS]), np.tile(bits_left, len(unseen)), step)
            surprises[step] = -likely.reshape(len(unseen), -1).mean(axis=0)
            memory = memory.then(blocks[step, :, GAINS])
        done[step], prices[step] = _play(planner, blocks[step], memory, bits_left, step)
        bits_left = np.maximum(bits_left - done[step], 0)
    surprises[1:] += prices[1:]
    pay = np.cumsum(surprises, axis=0)

    # Any shift gives a bound, so long as a late bit earns no more than it costs. The best one finishes the job.
    high = np.minimum((prices - pay).max(axis=0), job.late_price - pay[-1])
    low = np.minimum((prices - pay).min(axis=0), high)
    for _ in range(_HALVINGS):
        shift = (low + high) / 2
        short = bits_at_price(blocks, job.system, shift + pay).bits.sum(axis=0) < job.bits
        low, high = np.where(short, shift, low), np.where(short, high, shift)
    bits, energy_j = bits_at_price(blocks, job.system, high + pay)
    least_j = high * job.bits - ((high + pay) * bits - energy_j).sum(axis=0)
    # The planner's own pay is nothing on average too. Adding it takes most of the luck out of the bound.
    return least_j + (pay * done).sum(axis=0) + pay[-1] * bits_left


def _play(planner: Planner, blocks: Array, memory: Memory, bits_left: Array, step: int) -> tuple[Array, Array]:
    shares = planner.shares(planner.view(blocks, memory), bits_left, planner.job.blocks - step)
    return planner.job.run(with_task(blocks, shares * bits_left))
