"""Oracles, the paper's schemes, heuristics and trained networks, all as `policy(observation) -> action`."""

from mec_gym.policies.catalogue import make_policy, policy_names
from mec_gym.policies.network import Network
from mec_gym.policies.policy import Policy

__all__ = ["Network", "Policy", "make_policy", "policy_names"]
