"""`MecDeadline-v0`, in which the agent spreads one job over the blocks before its deadline."""

from mec_gym.core import Entry
from mec_gym.tasks.deadline.rules import BASELINES
from mec_gym.tasks.deadline.scene import scene
from mec_gym.tasks.deadline.task import DeadlineTask

ENTRY = Entry(
    DeadlineTask,
    BASELINES,
    suite_episodes=10_000,
    scene=scene,
    board_options=("control", "power"),
    boards=({}, {"control": "allocation"}),
)
