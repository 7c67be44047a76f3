import math

import numpy as np

from mec_gym.support.elementary import expm1, log


def ulps(ours, libm, values):
    return max(abs(ours(x) - libm(x)) / math.ulp(libm(x)) for x in values.tolist())


def test_log_is_within_2_ulp_of_libm():
    rng = np.random.default_rng(0)
    values = np.concatenate([10 ** rng.uniform(-300, 300, 20_000), rng.uniform(0.5, 2, 20_000), [1, 2, 1 + 2**-52]])
    assert ulps(log, math.log, values) <= 2


def test_expm1_is_within_2_ulp_of_libm_and_stays_finite():
    rng = np.random.default_rng(0)
    values = np.concatenate(
        [10 ** rng.uniform(-300, 0, 10_000), rng.uniform(0, 2, 20_000), rng.uniform(0, 700, 10_000)]
    )
    assert ulps(expm1, math.expm1, values) <= 2
    assert (expm1(0.0), expm1(math.inf)) == (0, expm1(700.0))
