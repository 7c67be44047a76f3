"""The fixed suite behind the leaderboard. Changing any value here needs a new `SUITE_VERSION`."""

SUITE_VERSION = 1
SUITE_SCENARIOS = ("paper", "rayleigh", "mobile", "heavy")
SUITE_EPISODES = {"MecOffload-v0": 1000, "MecDeadline-v0": 10_000, "MecBinary-v0": 1000, "MecPairing-v0": 500}
SUITE_SEED = 2_000_000
# Learning curves and tuning use this seed, so that nothing is tuned on the suite's episodes.
VALIDATION_SEED = 1_000_000
# The options that only choose which spaces a policy has. Setting any other leaves the suite.
INTERFACE_OPTIONS = ("power", "control", "users", "helpers")
