"""Defines what every task shares: `Problem`, its states and quantities, and episodes. No radio model is used here."""

from mec_gym.core.entry import Baseline, Entry
from mec_gym.core.episodes import Episodes
from mec_gym.core.objective import Objective
from mec_gym.core.parameters import Parameters
from mec_gym.core.problem import Problem
from mec_gym.core.quantities import Quantities
from mec_gym.core.reference import Reference
from mec_gym.core.rules import NonCausal, Rule
from mec_gym.core.states import StateTable
from mec_gym.core.users import UserSplit

__all__ = [
    "Baseline",
    "Entry",
    "Episodes",
    "NonCausal",
    "Objective",
    "Parameters",
    "Problem",
    "Quantities",
    "Reference",
    "Rule",
    "StateTable",
    "UserSplit",
]
