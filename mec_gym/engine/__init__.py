"""What all tasks share: their base class, running episodes, the ledger and the coding of a block. It names no task."""

from mec_gym.engine.entry import Baseline, Entry, Foresight, Rule
from mec_gym.engine.episodes import Episodes
from mec_gym.engine.ledger import Ledger
from mec_gym.engine.task import Optimum, Task
from mec_gym.engine.team import TeamTask

__all__ = ["Baseline", "Entry", "Episodes", "Foresight", "Ledger", "Optimum", "Rule", "Task", "TeamTask"]
