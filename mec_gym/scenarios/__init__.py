"""Where blocks come from: presets, scenario files, channel generators and measured traces."""

from mec_gym.scenarios.loading import PRESETS, ScenarioLike, load_scenario
from mec_gym.scenarios.scenario import Scenario
from mec_gym.scenarios.source import BlockSource, sample_blocks
from mec_gym.scenarios.traces import read_trace

__all__ = ["PRESETS", "BlockSource", "Scenario", "ScenarioLike", "load_scenario", "read_trace", "sample_blocks"]
