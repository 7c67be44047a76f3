"""`MecOffload-v0`, in which the agent allocates the time, bits and powers of one block."""

from mec_gym.core import Entry
from mec_gym.tasks.offload.rules import BASELINES
from mec_gym.tasks.offload.task import OffloadTask

ENTRY = Entry(
    OffloadTask,
    BASELINES,
    suite_episodes=1000,
    board_options=("power", "coding"),
    boards=({}, {"power": "minimal"}, {"coding": "relative"}, {"coding": "relative", "power": "optimal"}),
)
