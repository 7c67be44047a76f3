"""Simple costs of a block, from which the `cvxpy` and `ellipsoid` methods take their scales."""

from mec_gym.model.physics import BlockSetting, computing_j


def local_bit_price(setting: BlockSetting) -> float:
    """Return the user's marginal cost in J/bit if it computes the whole task. Its energy is cubic in the bits."""
    return 3 * computing_j(setting.user, setting.task_bits, setting.duration_s) / setting.task_bits


def max_energy_j(setting: BlockSetting) -> float:
    """Return an upper bound on the energy: the user and the helper both compute and send at their caps throughout."""
    user_w = computing_j(setting.user, setting.user.max_bps, 1.0) + setting.user.max_power_w
    helper_w = computing_j(setting.helper, setting.helper.max_bps, 1.0) + setting.helper.max_power_w
    return (user_w + helper_w) * setting.duration_s
