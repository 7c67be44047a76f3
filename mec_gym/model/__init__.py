"""The three-node model: what an allocation costs and finishes. It depends on neither Gymnasium nor a solver."""

from mec_gym.model.allocation import Allocation, Outcome, execute
from mec_gym.model.block import Block
from mec_gym.model.system import System

__all__ = ["Allocation", "Block", "Outcome", "System", "execute"]
