"""The constants that define the track. Changing any of them needs a new `TRACK_VERSION`."""

TRACK_VERSION = 1
# A budget is the number of environment steps that one run may take.
BUDGETS = (10_000, 100_000, 1_000_000)
# These are the track's tasks, all with their default options. A policy is scored on this many episodes of each, drawn
# from the suite's seed.
EPISODES = {
    "MecOffload-v0": 100,
    "MecDeadline-v0": 1000,
    "MecBinary-v0": 100,
    "MecPairing-v0": 100,
    "MecQueue-v0": 100,
    "MecCell-v0": 50,
    "MecCellQueue-v0": 16,
    "MecImperfectCSI-v0": 100,
}
# A run may exceed its budget by this share, because RL libraries finish the rollout that they have started.
OVERSHOOT = 0.05
