"""Score your own policy. Copy this file and change `policy`.

Usage: python baselines/own_policy.py
Or, for a row on the leaderboard: mec-gym benchmark mine=baselines.own_policy:policy --power minimal
"""

import numpy as np
from numpy.typing import NDArray

import mec_gym


def policy(observation: NDArray[np.float32]) -> NDArray[np.float32]:
    """Give the helper a share that grows with its link, and the AP nothing."""
    log_gain_user_helper, _, _, log_load = observation
    user_share = np.clip(0.6 - 0.2 * log_gain_user_helper - 0.2 * log_load, 0.3, 1)
    helper_share_of_rest, slot1_share, slot2_share_of_rest = 1.0, 0.35, 0.0
    return 2 * np.array([user_share, helper_share_of_rest, slot1_share, slot2_share_of_rest], np.float32) - 1


if __name__ == "__main__":
    print(mec_gym.evaluate(policy, "MecOffload-v0", power="minimal"))
