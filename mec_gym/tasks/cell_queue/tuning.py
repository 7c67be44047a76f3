"""Fit the few weights of a policy by minimising its cost on fixed episodes."""

from collections.abc import Callable, Sequence

import numpy as np

from mec_gym.support.checks import Array

# The scan tries these offsets of the first weight.
_SCAN_OFFSETS = np.array([-6, -3, -1, 0, 1, 3, 6])
_SIMPLEX_SIZE = 0.5
_EVALUATIONS_PER_WEIGHT = 8


def best_weights(cost_j: Callable[[Array], float], start: Sequence[float]) -> Array:
    """Minimise `cost_j` over the weights by the Nelder-Mead method.

    The first weight is the log of a price. The cost is flat far from its best value, so it is first scanned coarsely.
    """
    from scipy.optimize import minimize

    unit_vectors = np.eye(len(start))
    scanned = [start + offset * unit_vectors[0] for offset in _SCAN_OFFSETS]
    best_scanned = min(scanned, key=cost_j)

    simplex = np.vstack([best_scanned, best_scanned + _SIMPLEX_SIZE * unit_vectors])
    options = {"initial_simplex": simplex, "maxfev": 4 + _EVALUATIONS_PER_WEIGHT * len(start)}
    return minimize(cost_j, best_scanned, method="Nelder-Mead", options=options).x
