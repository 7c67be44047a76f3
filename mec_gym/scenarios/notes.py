"""Detect three common mistakes in a scenario, and write a note with the remedy for each."""

from functools import lru_cache

import numpy as np

from mec_gym.model import System
from mec_gym.model import system as column
from mec_gym.model.block import LINK_NAMES, USER_AP, USER_HELPER
from mec_gym.scenarios.cell import CellSource
from mec_gym.scenarios.channels import link_lengths_m, path_gain
from mec_gym.scenarios.loading import ScenarioLike, load_scenario
from mec_gym.scenarios.scenario import Scenario
from mec_gym.scenarios.source import BlockSource
from mec_gym.scenarios.tables import Geometry
from mec_gym.support.checks import Array
from mec_gym.support.formatting import format_si

_SAMPLED_SYSTEMS = 3
# Each system is sampled in short episodes, until about `_SAMPLED_USERS` users have been drawn in all.
_SAMPLED_BLOCKS = 10
_SAMPLED_USERS = 200
_MIN_SAMPLED_EPISODES = 20

# The user-helper link is dead only if its mean SNR at full power is below this.
_DEAD_LINK_SNR = 0.01
# Its SNR must also be below this fraction of the user-AP link's SNR.
_DEAD_LINK_SNR_RATIO = 1e-3

# The path loss is compared with a law that holds down to this distance.
_SHORTEST_LINK_M = 1.0
# A note is given if the path loss exceeds that law by more than this.
_MAX_EXCESS_LOSS_DB = 1
_SAMPLED_HELPER_POSITIONS = 101

_PROCESSOR_COLUMNS = [column.USER_CYCLES, column.USER_CAPACITANCE, column.USER_MAX_CPU, column.AP_MAX_CPU]
# A user who needs this many cycles per bit needs far more than the paper's server, which needs 1.
_MANY_CYCLES_PER_BIT = 10


def scenario_notes(scenario: ScenarioLike, source: BlockSource | CellSource | None = None) -> list[str]:
    """Return a note for each mistake that the scenario seems to have. If its `source` is given, no file is read again.

    The notes depend only on the scenario's final values, so a stored scenario gets the same ones. Under `[draw]`, one
    system may show a mistake by chance, so a note is given only if each of the first few systems shows it.
    """
    scenario = load_scenario(scenario)
    # A trace file or a channel function may change between calls, and a cell's notes depend on its number of users.
    can_be_cached = scenario.generated and not isinstance(source, CellSource)
    if can_be_cached:
        return list(_cached_notes(scenario))
    return _find_notes(scenario, source)


@lru_cache(maxsize=16)
def _cached_notes(scenario: Scenario) -> list[str]:
    return _find_notes(scenario, None)


def _find_notes(scenario: Scenario, source: BlockSource | CellSource | None) -> list[str]:
    if not isinstance(source, CellSource):
        user_count = len(scenario.users) if scenario.users else 1
        source = CellSource(scenario, user_count, "default", source)
    system_count = 1 if scenario.draw is None else min(_SAMPLED_SYSTEMS, scenario.draw.systems)
    results_by_system = [_check_system(source, index) for index in range(system_count)]

    notes = []
    for results_of_check in zip(*results_by_system, strict=True):
        if None not in results_of_check:
            notes.append(results_of_check[0])
    return notes


def _check_system(source: CellSource, index: int) -> tuple[str | None, ...]:
    """Run the three checks on the system `index`. Each gives its note, or None."""
    episodes = max(_SAMPLED_USERS // source.users, _MIN_SAMPLED_EPISODES)
    blocks, systems = source.sample(episodes, _SAMPLED_BLOCKS, index)
    return (
        _dead_helper_link_note(blocks, systems),
        _flat_path_loss_note(source.scenario_of(index), _links_using_path_loss(source, systems)),
        _unchanged_server_cycles_note(systems),
    )


def _links_using_path_loss(source: CellSource, systems: Array) -> Array:
    """Return a mask of the three links. It marks those that are in use and get their gains from the geometry."""
    if source.scenario.channel is not None:
        return np.zeros(3, bool)
    has_helper = systems[..., column.HAS_HELPER].any()
    is_in_use = np.array([has_helper, True, has_helper])
    if not source.traces_in_use:
        return is_in_use
    first_gains = [rows[0, :3] for rows in source.traces_in_use]
    is_unmeasured = np.isnan(first_gains).any(axis=0)
    return is_in_use & is_unmeasured


def _dead_helper_link_note(blocks: Array, systems: Array) -> str | None:
    """Detect an attempt to remove the helper by giving it a useless link, which also blocks offloading to the AP."""
    # A user without a helper gets two SNRs of 0, and so is never reported.
    powers_w = np.where(systems[..., column.HAS_HELPER] > 0, systems[..., column.USER_MAX_POWER], 0.0)
    helper_snrs = (blocks[..., USER_HELPER] * powers_w / systems[..., column.HELPER_NOISE]).mean(axis=(0, 1))
    ap_snrs = (blocks[..., USER_AP] * powers_w / systems[..., column.AP_NOISE]).mean(axis=(0, 1))
    is_dead = helper_snrs < np.minimum(_DEAD_LINK_SNR, _DEAD_LINK_SNR_RATIO * ap_snrs)
    if not is_dead.any():
        return None

    if is_dead.all():
        link = "The user-helper link"
        table = "[system]"
    else:
        link = f"The user-helper link of user {is_dead.argmax()}"
        table = "its entry of [[users]]"
    return (
        f"{link} is always dead. A helper must decode all that goes to the AP, so this cuts off "
        f"the AP too. For a direct uplink, set has_helper = false in {table}."
    )


def _flat_path_loss_note(scenario: Scenario, uses_path_loss: Array) -> str | None:
    """Detect links that are shorter than the reference distance, and so get the path loss of that distance.

    With a law such as "128.1 dB at 1 km" and no `min_distance_m`, a link of 100 m would have the loss of 1 km.
    """
    for geometry in scenario.extreme_geometries():
        if geometry.min_distance_m is not None:
            continue
        nearest_m, farthest_m = geometry.helper_distance_m
        helper_positions_m = np.linspace(nearest_m, farthest_m, _SAMPLED_HELPER_POSITIONS)
        lengths_by_position_m = link_lengths_m(geometry, helper_positions_m)

        if geometry.reference_distance_m <= Geometry().reference_distance_m:
            # With a reference distance as short as the paper's, a helper may well pass closer than that to the user, or
            # stand by the AP. So only the user's two links are checked, each at its greatest length.
            lengths_m = lengths_by_position_m.max(axis=1)
            is_checked = uses_path_loss & np.array([True, True, False])
        else:
            lengths_m = lengths_by_position_m.min(axis=1)
            is_checked = uses_path_loss
        lengths_m = np.maximum(lengths_m, _SHORTEST_LINK_M)

        pure_law = geometry.model_copy(update={"min_distance_m": _SHORTEST_LINK_M})
        excess_loss_db = 10 * np.log10(path_gain(pure_law, lengths_m) / path_gain(geometry, lengths_m))
        excess_loss_db = np.where(is_checked, excess_loss_db, 0.0)
        link = excess_loss_db.argmax()
        if excess_loss_db[link] > _MAX_EXCESS_LOSS_DB:
            reference_distance = format_si(geometry.reference_distance_m, "m")
            length = format_si(lengths_m[link], "m")
            return (
                f"The path loss is flat inside reference_distance_m = {reference_distance}, so the "
                f"{LINK_NAMES[link]} link loses {excess_loss_db[link]:.0f} dB more at {length} than the "
                'law says. Set min_distance_m in [geometry] to where the law should stop, such as "1 m" or "10 m".'
            )
    return None


def _unchanged_server_cycles_note(systems: Array) -> str | None:
    """Detect a scenario that has processors of its own, but still has the paper's one cycle for a bit at the server.

    A scenario that changes only the radios or the helper is assumed to want the paper's server.
    """
    paper = System().packed
    has_own_processors = (systems[..., _PROCESSOR_COLUMNS] != paper[_PROCESSOR_COLUMNS]).any(axis=-1)
    user_needs_many_cycles = systems[..., column.USER_CYCLES] >= _MANY_CYCLES_PER_BIT
    has_paper_server_cycles = systems[..., column.AP_CYCLES] == paper[column.AP_CYCLES]
    if not (has_own_processors & user_needs_many_cycles & has_paper_server_cycles).any():
        return None
    return (
        "The processors were changed, but ap_cycles_per_bit is still the paper's 1, far below the users', so the "
        "server's work takes almost no time. Set cycles_per_bit, which holds for all three nodes, or ap_cycles_per_bit."
        " If you mean so fast a server, multiply both that key and ap_max_cpu_hz by 1000, which changes no result."
    )
