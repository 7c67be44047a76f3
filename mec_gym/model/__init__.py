"""What an allocation costs and finishes. No Gymnasium and no solver."""

from mec_gym.model.allocation import Allocation, Outcome, execute
from mec_gym.model.block import Block
from mec_gym.model.system import System

__all__ = ["Allocation", "Block", "Outcome", "System", "execute"]
