from mec_gym.model import *
from mec_gym.solvers import *
