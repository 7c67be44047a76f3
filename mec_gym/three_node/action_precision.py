"""Checks whether actions in the absolute coding are precise enough to express the optimum on a scenario."""

import math
from functools import lru_cache

import numpy as np

from mec_gym.model import System
from mec_gym.model.block import BLOCK_WIDTH
from mec_gym.scenarios import BlockSource
from mec_gym.solvers.solution import SCHEME_NODES
from mec_gym.three_node.coding import decode_actions, observe_blocks, observed_blocks, optimal_actions, optimal_plans
from mec_gym.three_node.costs import run_blocks

# Reports get a note if the optimal actions score less than this on a sample of blocks.
_MIN_SCORE = 0.9999
_SAMPLE_BLOCKS = 5000
_OPTIMAL_POWERS = 'power="optimal" (--power optimal)'


def precision_notes(
    source: BlockSource, late_price: float, power: str, precision_remedy: str = _OPTIMAL_POWERS
) -> list[str]:
    """Return a note if no action can reach a score of 1 on this scenario.

    `precision_remedy` is the option that the note recommends when the cause is the actions' float32 precision.
    """
    if power == "optimal":
        return []

    # The default late price is twice the user's highest marginal cost of computing. Above that cost, the optimum
    # leaves bits late only when the user's CPU is saturated, and an action can give them to the user at no cost.
    system = source.scenario.system
    if power == "minimal" and system.has_helper and late_price < system.default_late_price / 2:
        return [_note("minimal powers also send the bits that it leaves late", _OPTIMAL_POWERS)]

    blocks = source.sample(_SAMPLE_BLOCKS, seed=0)
    score = _score_of_optimal_actions(blocks.tobytes(), system, late_price, power)
    if score < _MIN_SCORE:
        rounded_down = math.floor(1e4 * score) / 1e4
        return [_note(f"through them it scores only about {rounded_down:.4f}", precision_remedy)]
    return []


def _note(cause: str, remedy: str) -> str:
    return (
        f"On this scenario the actions cannot express the optimum: {cause}. For scores that can reach 1, set {remedy}."
    )


# Every report asks for this. The key is the blocks' content, since a scenario's trace file may change between calls.
@lru_cache(maxsize=64)
def _score_of_optimal_actions(block_bytes: bytes, system: System, late_price: float, power: str) -> float:
    """Return the optimum's score after the round trip through float32 observations and actions."""
    blocks = np.frombuffer(block_bytes).reshape(-1, BLOCK_WIDTH).copy()
    all_nodes = SCHEME_NODES["joint"]

    exact_plans = optimal_plans(blocks, system, all_nodes, late_price)
    optimal_j = run_blocks(blocks, exact_plans, system, late_price).cost_j.sum()

    rounded_blocks = observed_blocks(observe_blocks(blocks))
    actions = optimal_actions(rounded_blocks, system, all_nodes, late_price, power)
    played_plans = decode_actions(blocks, actions, system, late_price)
    played_j = run_blocks(blocks, played_plans, system, late_price).cost_j.sum()
    return float(optimal_j / played_j) if played_j else 1.0
