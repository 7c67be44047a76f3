"""`MecImperfectCSI-v0`: one block's time, bits and powers, decided on an estimate of the channel."""

from mec_gym.core import Entry
from mec_gym.tasks.imperfect_csi.api import solve_imperfect
from mec_gym.tasks.imperfect_csi.rules import BASELINES
from mec_gym.tasks.imperfect_csi.scene import scene
from mec_gym.tasks.imperfect_csi.task import ImperfectCsiTask

__all__ = ["ENTRY", "solve_imperfect"]

ENTRY = Entry(ImperfectCsiTask, BASELINES, suite_episodes=200, scene=scene)
