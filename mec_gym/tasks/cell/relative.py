"""Convert between cells and the observations of `coding="relative"`.

These observations are ratios without units. They determine the best actions whatever hardware the users have.
"""

import math
from typing import NamedTuple

import numpy as np

from mec_gym.model import system as column
from mec_gym.model.physics import computing_j, read_only_rows, setting_at
from mec_gym.model.system import Systems
from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled
from mec_gym.tasks.cell.base import CellBatch

# Observations are base-10 logs within this limit. The lower limit stands for zero.
LOG_LIMIT = 40.0


class UserRatios(NamedTuple):
    """The ratios that one user observes, in order. If it has no helper, the five that concern the helper are zero.

    Bit rates are divided by the bandwidth. Powers are divided by the late price times the bandwidth. All users share
    both of these units.

    Attributes:
        snr_user_helper, snr_user_ap, snr_helper_ap: each link's SNR at its sender's power cap.
        load: the task's bits divided by the length of the block.
        user_speed, helper_speed, ap_speed: the top bit rate of each node's CPU.
        user_cpu_power, helper_cpu_power: the power that the CPU draws at a bit rate equal to the bandwidth.
        user_power_cap, helper_power_cap: the highest transmit power.
    """

    snr_user_helper: Array
    snr_user_ap: Array
    snr_helper_ap: Array
    load: Array
    user_speed: Array
    helper_speed: Array
    ap_speed: Array
    user_cpu_power: Array
    helper_cpu_power: Array
    user_power_cap: Array
    helper_power_cap: Array


OBSERVATION_SIZE = len(UserRatios._fields)


@compiled
def _fill_ratios(blocks: Array, systems: Array, late_prices: Array, out: Array) -> None:
    """Fill `out [cells * users, 11]` with each user's `UserRatios`. `late_prices` has one entry for each cell."""
    for row in range(len(blocks)):
        users = len(blocks) // len(late_prices)
        setting = setting_at(blocks, row, systems)
        bandwidth_hz = setting.bps_per_nat * math.log(2)
        unit_w = late_prices[row // users] * bandwidth_hz
        # This zeroes three ratios of an absent helper. The setting has its top speed and its link to the AP at 0.
        helper_factor = 1.0 if setting.helper.max_bps > 0 else 0.0
        ratios = (
            setting.snr_user_helper * setting.user.max_power_w * helper_factor,
            setting.snr_user_ap * setting.user.max_power_w,
            setting.snr_helper_ap * setting.helper.max_power_w,
            setting.task_bits / setting.duration_s / bandwidth_hz,
            setting.user.max_bps / bandwidth_hz,
            setting.helper.max_bps / bandwidth_hz,
            setting.ap_bps / bandwidth_hz,
            computing_j(setting.user, bandwidth_hz, 1.0) / unit_w,
            computing_j(setting.helper, bandwidth_hz, 1.0) / unit_w * helper_factor,
            setting.user.max_power_w / unit_w,
            setting.helper.max_power_w / unit_w * helper_factor,
        )
        for index in range(OBSERVATION_SIZE):
            out[row, index] = ratios[index]


def observe_cells(cells: CellBatch) -> Array:
    """Return the observations `[n, users * 11]`, which are the logs of each user's `UserRatios` in turn."""
    blocks = read_only_rows(cells.blocks)
    ratios = np.empty((len(blocks), OBSERVATION_SIZE))
    _fill_ratios(blocks, read_only_rows(cells.systems.packed), np.array(cells.late_prices), ratios)
    logs = np.log10(ratios.clip(10**-LOG_LIMIT, 10**LOG_LIMIT))
    return logs.astype(np.float32).reshape(len(cells.blocks), -1)


def _observed_ratios(observations: Array) -> UserRatios:
    """Return the ratios whose logs are these observations. Each field is `[n, users]`."""
    logs = observations.reshape(len(observations), -1, OBSERVATION_SIZE).astype(float)
    ratios = np.where(logs > -LOG_LIMIT, 10**logs, 0.0)
    return UserRatios(*np.moveaxis(ratios, -1, 0))


def observed_cells(observations: Array, typical: CellBatch) -> CellBatch:
    """Return cells with blocks of one second that give these observations, and so have the same best actions.

    Ratios leave the units open. So the bandwidth, the noises, the SNR gap, the late price, the cycles per bit of user
    and helper, and the server's clock are taken from `typical`.
    """
    ratios = _observed_ratios(observations)
    systems = typical.systems.packed.copy()
    fields = np.moveaxis(systems, -1, 0)  # This is a view, in which `fields[column.X]` is `[n, users]`.
    bandwidth_hz = fields[column.BANDWIDTH]
    user_cycles = fields[column.USER_CYCLES]
    helper_cycles = fields[column.HELPER_CYCLES]
    unit_w = typical.late_prices[:, None] * bandwidth_hz
    ap_bps = np.maximum(ratios.ap_speed, 10**-LOG_LIMIT) * bandwidth_hz

    observed_fields = {
        column.USER_MAX_CPU: ratios.user_speed * bandwidth_hz * user_cycles,
        column.HELPER_MAX_CPU: ratios.helper_speed * bandwidth_hz * helper_cycles,
        column.AP_CYCLES: fields[column.AP_MAX_CPU] / ap_bps,
        column.USER_CAPACITANCE: ratios.user_cpu_power * unit_w / (bandwidth_hz * user_cycles) ** 3,
        column.HELPER_CAPACITANCE: ratios.helper_cpu_power * unit_w / (bandwidth_hz * helper_cycles) ** 3,
        column.USER_MAX_POWER: ratios.user_power_cap * unit_w,
        column.HELPER_MAX_POWER: ratios.helper_power_cap * unit_w,
    }
    fields[column.HAS_HELPER] = ratios.helper_speed > 0
    for index, values in observed_fields.items():
        # An absent helper's ratios are zero, so its fields keep their typical values.
        fields[index] = np.where(values > 0, values, fields[index])

    helper_noise_w = fields[column.SNR_GAP] * fields[column.HELPER_NOISE]
    ap_noise_w = fields[column.SNR_GAP] * fields[column.AP_NOISE]
    gain_user_helper = ratios.snr_user_helper * helper_noise_w / fields[column.USER_MAX_POWER]
    gain_user_ap = ratios.snr_user_ap * ap_noise_w / fields[column.USER_MAX_POWER]
    gain_helper_ap = ratios.snr_helper_ap * ap_noise_w / fields[column.HELPER_MAX_POWER]
    task_bits = ratios.load * bandwidth_hz
    durations_s = np.ones_like(bandwidth_hz)
    blocks = np.stack([task_bits, durations_s, gain_user_helper, gain_user_ap, gain_helper_ap], axis=-1)
    return typical._replace(blocks=blocks, systems=Systems(systems))
