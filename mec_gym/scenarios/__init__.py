"""Load scenarios from presets and files, and draw the channels and tasks of their episodes.

`scenario` defines a scenario, with its tables in `tables`, `ranges` and `users`, and `loading` reads one. Episodes are
drawn by `source` for one user, by `pool` for many systems and by `cell` for many users. These use the random models of
`channels` and the traces of `replay`. `late_price`, `notes` and `description` analyse a scenario.
"""

from mec_gym.scenarios.cell import Cells, CellSource
from mec_gym.scenarios.loading import ALL_PRESETS, PRESETS, ScenarioLike, load_scenario
from mec_gym.scenarios.notes import scenario_notes
from mec_gym.scenarios.scenario import Scenario
from mec_gym.scenarios.source import BlockSource, sample_blocks

__all__ = [
    "ALL_PRESETS",
    "PRESETS",
    "BlockSource",
    "CellSource",
    "Cells",
    "Scenario",
    "ScenarioLike",
    "load_scenario",
    "sample_blocks",
    "scenario_notes",
]
