"""`MecBinary-v0`, in which the agent chooses one node to compute the whole task."""

from mec_gym.core import Entry
from mec_gym.tasks.binary.rules import BASELINES
from mec_gym.tasks.binary.scene import scene
from mec_gym.tasks.binary.task import BinaryTask

ENTRY = Entry(BinaryTask, BASELINES, suite_episodes=1000, scene=scene)
