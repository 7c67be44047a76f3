"""Whether the default coding's actions can name the optimum on a scenario."""

import math

from mec_gym.scenarios import BlockSource
from mec_gym.solvers.solution import SCHEME_NODES
from mec_gym.three_node.coding import decode_actions, observe_blocks, observed_blocks, optimal_actions, optimal_plans
from mec_gym.three_node.costs import run_blocks

# What the optimum must keep through the actions, on a sample of this size, for scores to need no note.
LEAST_SCORE, _SAMPLE_BLOCKS = 0.9999, 5000
_OPTIMAL_POWERS = 'power="optimal" (--power optimal)'


def precision_notes(
    source: BlockSource, late_price: float, power: str, free_powers: str = _OPTIMAL_POWERS
) -> list[str]:
    """A warning if they cannot. `free_powers` is the remedy where the agent sets the powers."""
    if power == "optimal":
        return []
    # The default price is twice the user's steepest marginal cost. Above that, late bits can wait at the user.
    system = source.scenario.system
    if power == "minimal" and system.has_helper and late_price < system.default_late_price / 2:
        cause, remedy = "minimal powers also send the bits that it leaves late", _OPTIMAL_POWERS
    elif (score := _best_score(source, late_price, power)) < LEAST_SCORE:
        cause, remedy = f"through them it scores only about {math.floor(1e4 * score) / 1e4:.4f}", free_powers
    else:
        return []
    start = "On this scenario the actions cannot name the optimum"
    return [f"{start}: {cause}. For scores that can reach 1, set {remedy}."]


def _best_score(source: BlockSource, late_price: float, power: str) -> float:
    blocks, system, joint = source.sample(_SAMPLE_BLOCKS, seed=0), source.scenario.system, SCHEME_NODES["joint"]
    actions = optimal_actions(observed_blocks(observe_blocks(blocks)), system, joint, late_price, power)
    both = optimal_plans(blocks, system, joint, late_price), decode_actions(blocks, actions, system, late_price)
    best_j, played_j = (run_blocks(blocks, plans, system, late_price).cost_j.sum() for plans in both)
    return float(best_j / played_j) if played_j else 1.0
