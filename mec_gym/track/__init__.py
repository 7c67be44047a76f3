"""The learning track, which gives a learning algorithm one score for a fixed budget of environment steps.

A *learner* is a function `learn(make_env, steps, seed)` that returns a policy. A *run* is one call of a learner on one
task with one budget and one seed. A *study* is a set of runs, which may be stored in a folder. Start at `study.py`.
"""

from mec_gym.track.result import LearnerResult
from mec_gym.track.study import benchmark_learner

__all__ = ["LearnerResult", "benchmark_learner"]
