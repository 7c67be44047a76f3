"""`MecPairing-v0`, in which the agent assigns helpers to several users."""

from mec_gym.core import Entry
from mec_gym.tasks.pairing.rules import BASELINES
from mec_gym.tasks.pairing.scene import scene
from mec_gym.tasks.pairing.task import PairingTask

ENTRY = Entry(PairingTask, BASELINES, suite_episodes=500, scene=scene, board_options=("users", "helpers"))
