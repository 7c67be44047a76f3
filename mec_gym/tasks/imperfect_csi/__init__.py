"""`MecImperfectCSI-v0`, in which a block is allocated on an estimate of the channel, and its solver.

`rice` gives the distribution of a link's gain, and `quadrature` and `problem` give an allocation's expected cost.
`interior_point` minimises that cost, `lower_bound` certifies the result, and `api` joins the two in `solve_imperfect`.
"""

from mec_gym.core import Entry
from mec_gym.tasks.imperfect_csi.api import solve_imperfect
from mec_gym.tasks.imperfect_csi.rules import BASELINES
from mec_gym.tasks.imperfect_csi.scene import scene
from mec_gym.tasks.imperfect_csi.task import ImperfectCsiTask

__all__ = ["ENTRY", "solve_imperfect"]

ENTRY = Entry(ImperfectCsiTask, BASELINES, suite_episodes=200, scene=scene)
