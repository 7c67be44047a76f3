"""Finds the exact optimum of a block by three independent methods, and that of a job spread over many blocks.

For a task of `L` bits and a block of `T` seconds, every method solves this problem (see docs/model.md):

    minimise    tau1 P1 + tau2 P2 + tau3 P3 + E_u(l_u) + E_h(l_h, tau1) + late_price * late
    subject to  l_h <= tau1 r01(P1)                      (multiplier lambda1)
                l_a <= tau2 r0(P2) + tau3 r1(P3)         (lambda2)
                l_a <= tau2 r01(P2)                      (lambda3)
                tau1 + tau2 + tau3 + l_a / f_a <= T      (mu1, the price of time)
                l_u + l_h + l_a + late = L               (mu2, the price of a bit)

within the caps on the powers and on the CPUs' speeds. The variables are the slots `tau`, their transmit powers `P`,
the bits `l_u`, `l_h` and `l_a` of the user, the helper and the access point (AP), and the `late` bits. None is
negative. `E_u` and `E_h` are the computing energies, which are cubic in the bits, and `f_a` is the server's speed in
bit/s. The rates `r01`, `r0` and `r1` belong to the links from user to helper, user to AP, and helper to AP.

The problem is convex in the slots, the bits and the energies `tau P`. So at the optimal multipliers, the Lagrange dual
function equals the least cost, and each method proves its answer with that bound. In this package, numbers in brackets
and lemmas refer to the paper (arXiv 1704.06777).

The modules are:

- `api` and `solution`: the public functions and their results.
- `dual_search`, `bits_at_price` and `dual_function`: the default `price` method, from its outer search to its formulas.
- `conic` and `ellipsoid`: the other two methods, which `cross_check` runs and verifies with `lemmas`.
- `trimming`: the optimum when the slots are fixed.
- `horizon`: one job over many blocks.
"""

from mec_gym.solvers.api import capacity, solve
from mec_gym.solvers.solution import OracleError, Solution

__all__ = ["OracleError", "Solution", "capacity", "solve"]
