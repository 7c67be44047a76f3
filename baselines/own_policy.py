"""Score a policy of your own. Copy this file, and change the function `policy`.

Usage: python baselines/own_policy.py
To see it as a row of the leaderboard: mec-gym benchmark mine=baselines.own_policy:policy --power minimal
"""

import numpy as np
from numpy.typing import NDArray

import mec_gym


def policy(observation: NDArray[np.float32]) -> NDArray[np.float32]:
    """Give the helper more of the task when its link is better or the load is higher, and give the AP nothing."""
    log_gain_user_helper, _, _, log_load = observation

    user_share = np.clip(0.6 - 0.2 * log_gain_user_helper - 0.2 * log_load, 0.3, 1)
    helper_share_of_rest = 1.0  # The helper computes all the bits that the user does not.
    slot1_share = 0.35  # The user sends to the helper for this share of the block.
    slot2_share_of_rest = 0.0  # Nothing is sent to the AP.

    # Each share lies in [0, 1], and the action space is [-1, 1].
    shares = np.array([user_share, helper_share_of_rest, slot1_share, slot2_share_of_rest], np.float32)
    return 2 * shares - 1


if __name__ == "__main__":
    print(mec_gym.evaluate(policy, "MecOffload-v0", power="minimal"))
