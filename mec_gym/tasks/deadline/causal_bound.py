"""A lower bound on the mean cost of every causal policy for the deadline task, by information relaxation.

The method lets a policy see the future, and adds a penalty that takes away most of that advantage but is 0 on average
for any causal policy. The least penalised cost, averaged over episodes, is then a lower bound. The symbols are:

    J, beta, N  the job's bits, the late price and the last block
    E[t](L)     the least energy of finishing L bits in block t
    p[t]        the price of the planner's last bit in block t
    s[t]        the surprise, which is p[t] minus its mean given all the earlier blocks
    r[t]        the rebate s[0] + ... + s[t], which is paid for each bit that is finished in block t

Late bits get the last block's rebate, so a policy's total rebate is the sum of `s[t]` times the bits left before block
`t`. A causal policy fixes those bits before `s[t]` is drawn, so its total rebate is 0 on average. The relaxed problem
of one episode chooses the bits `L[t] >= 0` of each block, and the late bits `D >= 0`:

    minimise    the sum of (E[t](L[t]) - r[t] * L[t]), plus (beta - r[N]) * D
    subject to  the sum of L[t], plus D, equals J

It is solved through its Lagrangian dual. With the multiplier `nu`, block `t` finishes the bits whose marginal energy is
under `nu + r[t]`. Every `nu <= beta - r[N]` gives a valid bound, and bisection finds the best one.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mec_gym.model.block import BLOCK, BLOCK_WIDTH, GAINS
from mec_gym.solvers.horizon import bits_at_price
from mec_gym.support.checks import Array
from mec_gym.tasks.deadline.planner import Job, Memory, Planner
from mec_gym.three_node.amounts import with_task_bits

_BISECTION_STEPS = 16


class _PlannerRun(NamedTuple):
    """The planner's play of some episodes. `late_bits` is `[episodes]`, and the others are `[steps, episodes]`."""

    finished_bits: Array
    prices: Array
    surprises: Array
    late_bits: Array


def relaxed_bound_j(planner: Planner, inputs: Array, alternatives: Iterable[Array]) -> Array:
    """Return a cost for each episode, whose mean is a lower bound on every causal policy's mean cost.

    For each step after the first, `alternatives` has `[k, episodes, 5]` further draws of its block, given the earlier
    blocks. They estimate the mean price in `s[t]`.
    """
    job = planner.job
    blocks = inputs[:-1, :, BLOCK]
    run = _run_planner(planner, blocks, alternatives)
    rebates = np.cumsum(run.surprises, axis=0)

    multipliers = _best_multipliers(job, blocks, run.prices, rebates)
    block_prices = multipliers + rebates
    bits, energy_j = bits_at_price(blocks, job.system, block_prices)
    dual_value_j = multipliers * job.bits - (block_prices * bits - energy_j).sum(axis=0)

    # The planner is causal, so its own total rebate is 0 on average too. Adding it as a control variate keeps the mean
    # and removes most of the variance.
    finished_rebate_j = (rebates * run.finished_bits).sum(axis=0)
    late_rebate_j = rebates[-1] * run.late_bits
    return dual_value_j + finished_rebate_j + late_rebate_j


def _run_planner(planner: Planner, blocks: Array, alternatives: Iterable[Array]) -> _PlannerRun:
    """Play the planner on `blocks [steps, episodes, 5]`, and measure the surprise in each of its prices."""
    finished_bits = np.zeros(blocks.shape[:2])
    prices = np.zeros(blocks.shape[:2])
    expected_prices = np.zeros(blocks.shape[:2])
    bits_left = np.full(blocks.shape[1], planner.job.bits)
    memory = Memory.start(blocks[0, :, GAINS])
    alternatives = iter(alternatives)
    for step in range(planner.job.blocks):
        if step > 0:
            expected_prices[step] = _mean_price(planner, next(alternatives), memory, bits_left, step)
            memory = memory.advance(blocks[step, :, GAINS])
        finished_bits[step], prices[step] = _play_step(planner, blocks[step], memory, bits_left, step)
        bits_left = np.maximum(bits_left - finished_bits[step], 0)

    surprises = prices - expected_prices
    surprises[0] = 0  # Every policy sees the first block before it acts.
    return _PlannerRun(finished_bits, prices, surprises, bits_left)


def _mean_price(planner: Planner, alternatives: Array, previous_memory: Memory, bits_left: Array, step: int) -> Array:
    """Return each episode's mean price at this step, over its `alternatives [k, episodes, 5]`."""
    count = len(alternatives)
    blocks = alternatives.reshape(-1, BLOCK_WIDTH)
    repeated_memory = Memory._make(np.tile(field, (count, 1)) for field in previous_memory)
    memory = repeated_memory.advance(blocks[:, GAINS])
    _, prices = _play_step(planner, blocks, memory, np.tile(bits_left, count), step)
    return prices.reshape(count, -1).mean(axis=0)


def _play_step(planner: Planner, blocks: Array, memory: Memory, bits_left: Array, step: int) -> tuple[Array, Array]:
    """Return the bits that the planner finishes in `blocks [n, 5]`, and the price of the last one."""
    features = planner.channel_features(blocks, memory)
    shares = planner.shares(features, bits_left, planner.job.blocks - step)
    return planner.job.run(with_task_bits(blocks, shares * bits_left))


def _best_multipliers(job: Job, blocks: Array, planner_prices: Array, rebates: Array) -> Array:
    """Return each episode's `nu`, at which its blocks just finish the job, or the highest valid one if they cannot."""
    # At the highest of these values every block does at least what the planner did, and at the lowest at most that.
    planner_multipliers = planner_prices - rebates
    high = np.minimum(planner_multipliers.max(axis=0), job.late_price - rebates[-1])
    low = np.minimum(planner_multipliers.min(axis=0), high)
    for _ in range(_BISECTION_STEPS):
        middle = (low + high) / 2
        finished_bits = bits_at_price(blocks, job.system, middle + rebates).bits.sum(axis=0)
        is_too_low = finished_bits < job.bits
        low = np.where(is_too_low, middle, low)
        high = np.where(is_too_low, high, middle)
    return high
