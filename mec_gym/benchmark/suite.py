"""The fixed scenarios and seed on which the leaderboard is computed.

A change to a value here, or to a task's `suite_episodes`, needs a new `SUITE_VERSION`.
"""

from mec_gym.tasks import DEFAULT_ENV, TASKS

SUITE_VERSION = 1
# These are the scenarios of the three-node tasks. As the default of `benchmark`, they stand for the task's own suite.
SUITE_SCENARIOS = TASKS[DEFAULT_ENV].task.scenario_format().suite
SUITE_SEED = 2_000_000
# Learning curves and tuning use this seed, so that nothing is tuned on the suite's episodes.
VALIDATION_SEED = 1_000_000
