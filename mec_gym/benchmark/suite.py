"""The fixed suite behind the leaderboard. A new value here, or a new `suite_episodes`, needs a new `SUITE_VERSION`."""

from mec_gym.tasks import DEFAULT_ENV, TASKS

SUITE_VERSION = 1
# Those of the three-node tasks, and the default of `benchmark`, where it stands for any task's own.
SUITE_SCENARIOS = TASKS[DEFAULT_ENV].task.scenario_format().suite
SUITE_SEED = 2_000_000
# Learning curves and tuning use this seed, so that nothing is tuned on the suite's episodes.
VALIDATION_SEED = 1_000_000
