"""`MecQueue-v0`, in which tasks wait in a buffer and the agent trades energy against delay."""

from mec_gym.core import Entry
from mec_gym.tasks.queue.rules import BASELINES
from mec_gym.tasks.queue.scene import scene
from mec_gym.tasks.queue.task import QueueTask

ENTRY = Entry(QueueTask, BASELINES, suite_episodes=500, scene=scene, board_options=("control", "power"))
