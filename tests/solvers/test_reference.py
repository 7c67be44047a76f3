"""Three methods against 400 optima that none of them produced."""

import math

import pytest
from pytest import approx

from baselines.docs_tables.agreement import reference_cases, relative_errors
from mec_gym import capacity, execute, solve

CASES = reference_cases()


def test_the_table_is_complete():
    assert len(CASES) == 400
    assert any(math.isinf(case.energies_j["communication"]) for case in CASES)


@pytest.mark.parametrize(("method", "tolerance"), [("price", 3e-6), ("cvxpy", 1e-4), ("ellipsoid", 1e-3)])
@pytest.mark.parametrize("part", range(2))
def test_energies(method, tolerance, part):
    assert max(error for case in CASES[part::2] for error in relative_errors(case, method)) < tolerance


def test_allocations_finish_the_task_at_the_reference_energy():
    for block, system, _, energies_j in CASES:
        for scheme, expected_j in energies_j.items():
            solution = solve(block, system, scheme)
            assert solution.feasible == math.isfinite(expected_j)
            if solution.feasible:
                outcome = execute(solution.allocation, block, system)
                assert outcome.late_bits == 0
                assert outcome.energy_j == approx(expected_j, rel=3e-6)
                assert 0 <= outcome.energy_j - solution.lower_bound_j < 1e-7 * outcome.energy_j


def test_capacities():
    assert [capacity(case.block, case.system) for case in CASES] == approx([c.capacity_bits for c in CASES], rel=1e-7)
