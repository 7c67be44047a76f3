"""Draw alternatives to each block of an episode, from its distribution given all the earlier blocks.

The built-in channel generator is a Gauss-Markov process whose state the gains do not reveal. That state is recovered
by repeating the generator's random draws, so the code here must draw in the same order as `BlockSource.draw`.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.random import Generator

from mec_gym.model.block import BLOCK_WIDTH, DURATION, GAINS, LINK_NAMES
from mec_gym.scenarios import Scenario
from mec_gym.scenarios.channels import (
    Generators,
    draw_per_episode,
    faded_power,
    gauss_markov,
    helper_positions_m,
    link_gains,
    shadowing,
    task_sizes,
    uniform,
)
from mec_gym.scenarios.tables import Fading
from mec_gym.support.checks import Array

_LINKS = len(LINK_NAMES)
# The state has three standard normals for each link: two for the fading, in phase and in quadrature, and one for the
# shadowing.
_STATE_SIZE = 3 * _LINKS
_IN_PHASE = slice(0, _LINKS)
_FADING = slice(0, 2 * _LINKS)
_SHADOWING = slice(2 * _LINKS, _STATE_SIZE)


def alternative_blocks(scenario: Scenario, inputs: Array, seeds: Sequence[int], pairs: int) -> Iterator[Array] | None:
    """Return, for each step after the first, `[2 * pairs, episodes, 5]` alternatives to its block, with tasks of 0.

    The result is None if the scenario does not use the built-in generator. It is also None if `seeds` do not reproduce
    the `inputs`, as when a wrapper has reset the environment a second time.
    """
    if not scenario.generated:
        return None
    fading = scenario.fading
    duration_range_s = scenario.task.duration_s
    rngs = [np.random.default_rng(seed) for seed in seeds]
    blocks = len(inputs)

    task_sizes(rngs, scenario.task, blocks)  # The sizes are not needed, but drawing them advances the generators.
    durations_s = uniform(rngs, duration_range_s, blocks)
    positions_m = helper_positions_m(rngs, scenario.geometry, durations_s)
    path_gains = np.broadcast_to(link_gains(scenario.geometry, positions_m), (len(seeds), blocks, _LINKS))
    states = _draw_states(rngs, fading, blocks)

    # The first block is not compared, since `reset` may have been given one.
    gains = path_gains * _gain_factors(fading, states)
    if not np.allclose(gains[:, 1:], inputs[1:, :, GAINS].swapaxes(0, 1), rtol=1e-6, atol=0):
        return None

    correlations = np.empty(_STATE_SIZE)
    correlations[_FADING] = fading.correlation
    correlations[_SHADOWING] = fading.shadowing_correlation

    def alternatives_at(step: int) -> Array:
        normals = draw_per_episode(rngs, Generator.standard_normal, pairs, _STATE_SIZE).swapaxes(0, 1)
        innovations = np.sqrt(1 - correlations**2) * normals
        # Each innovation is used with both signs. The mean of such antithetic pairs has less variance.
        next_states = correlations * states[:, step - 1] + np.vstack([innovations, -innovations])

        alternatives = np.zeros((2 * pairs, len(seeds), BLOCK_WIDTH))
        alternatives[..., GAINS] = path_gains[:, step] * _gain_factors(fading, next_states)
        alternatives[..., DURATION] = uniform(rngs, duration_range_s, 2 * pairs).T
        return alternatives

    return map(alternatives_at, range(1, blocks - 1))


def _draw_states(rngs: Generators, fading: Fading, blocks: int) -> Array:
    """Return the states `[episodes, blocks, 9]`, from the same random draws that `fading_factors` makes."""
    states = np.zeros((len(rngs), blocks, _STATE_SIZE))
    if fading.kind != "none":
        if fading.correlation == 0 and fading.k_factor == 0:
            # Independent Rayleigh fading is drawn directly as a power, and this amplitude gives the same power.
            powers = draw_per_episode(rngs, Generator.standard_exponential, blocks, _LINKS)
            states[..., _IN_PHASE] = np.sqrt(2 * powers)
        else:
            states[..., _FADING] = gauss_markov(rngs, fading.correlation, blocks, 2 * _LINKS)
    if fading.shadowing_db:
        states[..., _SHADOWING] = gauss_markov(rngs, fading.shadowing_correlation, blocks, _LINKS)
    return states


def _gain_factors(fading: Fading, states: Array) -> Array:
    """Return what multiplies each link's path gain in these states."""
    fading_power = 1 if fading.kind == "none" else faded_power(fading, states[..., _FADING])
    return fading_power * shadowing(fading, states[..., _SHADOWING])
