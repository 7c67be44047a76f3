"""The queue's two references, each against a solver that shares nothing with it."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.polynomial import Polynomial
from pytest import approx
from scipy import sparse
from scipy.optimize import linprog
from scipy.stats import poisson

from mec_gym import Block, capacity, solve
from mec_gym.tasks import make_task

ID, LATE_PRICE = "MecQueue-v0", 2.4e-5
# The best link differs, so the channels do not rank alike at every price.
CHANNELS = np.array([[2e-11, 1e-11, 1e-9], [3e-10, 0, 0], [2e-10, 2e-10, 1e-11], [5e-9, 1e-11, 2e-9]])


def in_turn(rng, blocks):
    return np.resize(CHANNELS, (blocks, 3))


def least_mean_cost_j(low, high, buffer_bits, delay_price, steps, counts=(0, 1)):
    """The linear program of the average-cost problem with bits on a grid: the greatest gain that some values allow.

    `counts` has the chance of each number of tasks in a block.
    """
    bits, count = np.linspace(0, buffer_bits, steps + 1), len(CHANNELS)
    first, last = round(low / bits[1]), round(high / bits[1])
    one = np.r_[np.zeros(first), np.r_[0.5, np.ones(last - first - 1), 0.5] / (last - first) if last > first else 1]
    chances = sum(chance * Polynomial(one) ** tasks for tasks, chance in enumerate(counts)).coef
    sizes = np.arange(len(chances))
    gains = dict(zip(("gain_user_helper", "gain_user_ap", "gain_helper_ap"), CHANNELS.T, strict=True))
    most_bits = capacity(Block(task_bits=0, duration_s=0.1, **gains)) * (1 - 1e-12)
    # The price of a bit soars just under capacity, so more amounts are offered there.
    served = np.vstack([np.minimum(bits[:, None], most_bits), np.outer(1 - np.geomspace(1e-4, 0.02, 12), most_bits)])
    energy_j = solve(Block(task_bits=served, duration_s=0.1, **gains)).energy_j
    # The unknowns are the gain, a value for each number of bits left waiting, and one for each backlog and channel.
    moves, dropping_j = np.zeros((steps + 1, steps + 1)), np.zeros(steps + 1)
    for waiting in range(steps + 1):
        np.add.at(moves[waiting], np.minimum(waiting + sizes, steps), chances)
        dropping_j[waiting] = LATE_PRICE * bits[1] * chances @ np.maximum(waiting + sizes - steps, 0)
    arriving = np.hstack([np.ones((steps + 1, 1)), np.eye(steps + 1), -np.repeat(moves, count, axis=1) / count])
    backlog, amount, channel = np.indices((steps + 1, len(served), count)).reshape(3, -1)
    is_new = np.diff(served, axis=0, prepend=-1) != 0
    possible = is_new[amount, channel] & (served[amount, channel] <= bits[backlog])
    backlog, amount, channel = backlog[possible], amount[possible], channel[possible]
    # Bits left between two points of the grid go to either by chance.
    left, part = np.divmod(backlog - served[amount, channel] / bits[1] + 1e-9, 1)
    unknowns, left = sparse.eye(arriving.shape[1], format="csr"), left.astype(int)
    leaving = sparse.diags(1 - part) @ unknowns[1 + left] + sparse.diags(part) @ unknowns[2 + left]
    serving = unknowns[steps + 2 + count * backlog + channel] - leaving
    step_j = energy_j[amount, channel] + delay_price * 0.1 * (bits[backlog] - served[amount, channel])
    return -linprog(-unknowns[0].toarray()[0], serving, step_j, arriving, dropping_j, bounds=(None, None)).fun


@pytest.mark.parametrize(
    ("low", "high", "buffer_bits", "delay_price"),
    [(2e4, 2e5, 4e5, 1e-6), (2e4, 2e5, 4e5, 1e-8), (2e5, 8e5, 1e6, 1e-4)],
)
def test_the_long_run_optimum_matches_a_linear_program(low, high, buffer_bits, delay_price):
    scenario = {"channel": in_turn, "task": {"bits": [low, high]}}
    values = make_task(ID, scenario=scenario, buffer_bits=buffer_bits, delay_price=delay_price).values
    assert values.min_cost_j == approx(values.max_cost_j, rel=2e-5)
    assert values.cost_j == approx(least_mean_cost_j(low, high, buffer_bits, delay_price, 100), rel=1e-3)


@pytest.mark.parametrize(
    ("task", "counts", "buffer_bits", "delay_price"),
    [
        ({"bits": [2e4, 6e5], "probability": 0.3}, [0.7, 0.3], 1e6, 1e-6),
        ({"bits": [3e5, 3e5], "probability": 0.002}, [0.998, 0.002], 4e5, 1e-5),
        ({"bits": [2e4, 2e5], "poisson_mean": 0.8}, poisson.pmf(range(14), 0.8), 5e5, 1e-6),
        ({"bits": [6e4, 6e4], "poisson_mean": 3}, poisson.pmf(range(22), 3), 6e5, 1e-7),
    ],
    ids=range(4),
)
def test_it_does_so_with_random_arrivals(task, counts, buffer_bits, delay_price):
    scenario = {"channel": in_turn, "task": task}
    values = make_task(ID, scenario=scenario, buffer_bits=buffer_bits, delay_price=delay_price).values
    assert values.min_cost_j == approx(values.max_cost_j, rel=2e-5)
    assert values.cost_j == approx(least_mean_cost_j(*task["bits"], buffer_bits, delay_price, 100, counts), rel=1e-3)


def whole_episode_j(blocks, task, may_drop):
    """The paper's system over all blocks as one convex program, in Mbit, seconds and joules."""
    count, duration_s, (snr01, snr0, snr1) = len(blocks), blocks[:, 1], blocks[:, 2:5].T / 1e-10
    slots, sent, mbit = (cp.Variable((3, count), nonneg=True) for _ in range(3))
    helper_cube, waiting, dropped = (cp.Variable(count, nonneg=True) for _ in range(3))

    def carried(slot, snr):
        return -cp.rel_entr(slots[slot], slots[slot] + cp.multiply(snr, sent[slot])) / np.log(2)

    backlog = cp.hstack([0, waiting[:-1]]) + blocks[:, 5] / 1e6 - dropped
    rules = [
        waiting == backlog - cp.sum(mbit, axis=0),
        backlog <= task.buffer_bits / 1e6,
        dropped <= may_drop * blocks[:, 5] / 1e6,
        sent <= 10 * slots,
        mbit[0] <= 2 * duration_s,
        mbit[1] <= 3 * (duration_s - slots[0]),
        mbit[1] <= carried(0, snr01),
        mbit[2] <= carried(1, snr01),
        mbit[2] <= carried(1, snr0) + carried(2, snr1),
        cp.sum(slots, axis=0) + mbit[2] / 5000 <= duration_s,
        cp.PowCone3D(helper_cube, duration_s - slots[0], mbit[1], 1 / 3),
    ]
    # The last backlog costs the greatest of the value's tangents, as far as the value is convex.
    bits, slopes, values_j = task.values[:3]
    under = (values_j[:, None] + slopes[:, None] * (bits - bits[:, None]) <= values_j + 1e-9).all(axis=1)
    final_cost = cp.max(values_j[under] + cp.multiply(slopes[under], 1e6 * waiting[-1] - bits[under]))
    energy = cp.sum(sent) + cp.power(mbit[0], 3) @ duration_s**-2 + 0.3 * cp.sum(helper_cube)
    penalties = 1e6 * (task.delay_price * (waiting @ duration_s) + task.late_price * cp.sum(dropped))
    return cp.Problem(cp.Minimize(energy + penalties + final_cost), rules).solve(cp.CLARABEL)


@pytest.mark.parametrize(
    "options",
    [
        {"scenario": "mobile"},
        {"delay_price": 1e-8},
        {"scenario": {"task": {"poisson_mean": 0.7}}},
        {"scenario": {"task": {"duration_s": [0.05, 0.3]}}, "buffer_bits": 2.5e5, "delay_price": 1e-7},
    ],
    ids=str,
)
def test_the_clairvoyant_bound_matches_cvxpy(options):
    task = make_task(ID, **options, episode_blocks=20)
    inputs = task.draw([np.random.default_rng(seed) for seed in range(3)])[0].table
    expected = [whole_episode_j(blocks, task, may_drop=0) for blocks in inputs[:-1].swapaxes(0, 1)]
    assert task.optimum(task.state_type(inputs)).bound_j == approx(expected, rel=3e-5)


def test_above_capacity_the_bound_lies_between_a_looser_one_and_what_can_be_played():
    task = make_task(ID, scenario={"task": {"bits": [4e5, 1e6]}}, buffer_bits=1.2e6, episode_blocks=20)
    inputs = task.draw([np.random.default_rng(seed) for seed in range(3)])[0].table
    optimum, played_j = task.optimum(task.state_type(inputs)), task.cost_j(inputs, task.serve_best)
    looser_j = [whole_episode_j(blocks, task, may_drop=1) for blocks in inputs[:-1].swapaxes(0, 1)]
    assert optimum.costs.late_bits.sum(axis=0).all()
    assert (looser_j <= optimum.bound_j * (1 + 1e-6)).all()
    assert (optimum.bound_j <= played_j).all()
    assert optimum.bound_j == approx(played_j, rel=0.01)
