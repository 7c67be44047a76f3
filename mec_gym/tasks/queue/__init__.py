"""`MecQueue-v0`: tasks that wait, at a price."""

from mec_gym.core import Entry
from mec_gym.tasks.queue.rules import BASELINES
from mec_gym.tasks.queue.scene import scene
from mec_gym.tasks.queue.task import QueueTask

ENTRY = Entry(QueueTask, BASELINES, suite_episodes=500, scene=scene, board_options=("control", "power"))
