"""From torch networks to the NumPy policy format."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor, FlattenExtractor
from torch import nn

from mec_gym.engine import Episodes, Task
from mec_gym.envs import task_of
from mec_gym.policies import Network
from mec_gym.support.files import PathLike

ACTIVATION_LAYERS: dict[str, type[nn.Module]] = {"relu": nn.ReLU, "tanh": nn.Tanh, "silu": nn.SiLU}
_LIMIT = 8.0


class Standardise(BaseFeaturesExtractor):
    """A fixed shift and scale of the observations, so that no running statistics need saving."""

    def __init__(self, observation_space: spaces.Box, shift: Sequence[float], scale: Sequence[float]) -> None:
        super().__init__(observation_space, len(shift))
        self.shift, self.scale = torch.tensor(shift), torch.tensor(scale)

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return ((observations - self.shift) / self.scale).clamp(-_LIMIT, _LIMIT)


def standardisation(task: Task) -> dict[str, list[float]]:
    """The arguments of `Standardise` for a task. Entries that hardly vary keep a moderate scale."""
    count = max(1, min(200, 2_000_000 // (task.steps * task.row_width)))
    episodes = Episodes(task, count)
    episodes.start([np.random.default_rng(0)] * count)
    observations = task.observe(episodes.script[:-1].reshape(-1, task.row_width)).astype(float)
    return {"shift": np.median(observations, 0).tolist(), "scale": np.clip(observations.std(0), 0.3, None).tolist()}


def to_network(features: nn.Module, modules: Iterable[nn.Module], output: str, task: Task, **about: Any) -> Network:
    """Copy a chain of linear layers with one kind of activation between them."""
    parts = [part for module in modules for part in module.modules() if not isinstance(part, nn.Sequential)]
    parts = parts[:-1] if output == "tanh" and isinstance(parts[-1], nn.Tanh) else parts
    linears = [part for part in parts[::2] if isinstance(part, nn.Linear)]
    activations = [name for name, kind in ACTIVATION_LAYERS.items() if all(type(part) is kind for part in parts[1::2])]
    if 2 * len(linears) != len(parts) + 1 or not activations or type(features) not in (Standardise, FlattenExtractor):
        raise ValueError(
            f"Only a plain MLP with {', '.join(ACTIVATION_LAYERS)} can be exported, got {[features, *parts]}."
        )
    size = linears[0].in_features
    shift, scale, limit = np.zeros(size, np.float32), np.ones(size, np.float32), 1e30
    if isinstance(features, Standardise):
        shift, scale, limit = features.shift.numpy(), features.scale.numpy(), _LIMIT
    layers = [
        (layer.weight.detach().cpu().numpy().copy(), layer.bias.detach().cpu().numpy().copy()) for layer in linears
    ]
    shape = list(task.action_space.shape or ())
    form = {"interface": task.interface, "activation": activations[0], "output": output, "limit": limit}
    return Network(shift, scale, layers, {**form, "action_shape": shape, "uses_oracle": False, **about})


def network_of(model: Any, task: Task) -> Network:
    """The deterministic policy of a PPO, A2C, SAC, TD3, DDPG or DQN model."""
    policy = model.policy
    if getattr(model, "use_sde", False) or hasattr(policy, "lstm_actor"):
        raise ValueError("Models with state-dependent exploration or memory cannot be exported.")
    if hasattr(policy, "mlp_extractor"):
        output = "clip" if isinstance(task.action_space, spaces.Box) else "argmax"
        network = to_network(
            policy.pi_features_extractor, [policy.mlp_extractor.policy_net, policy.action_net], output, task
        )
    elif hasattr(policy, "q_net"):
        network = to_network(policy.q_net.features_extractor, [policy.q_net.q_net], "argmax", task)
    else:
        actor = policy.actor
        network = to_network(
            actor.features_extractor, [getattr(actor, "latent_pi", nn.Sequential()), actor.mu], "tanh", task
        )
    network.check_fits(task, "The model")
    normaliser = model.get_vec_normalize_env()
    if normaliser is None or not normaliser.norm_obs:
        return network
    if network.about["limit"] == _LIMIT:
        raise ValueError("A model that standardises its observations twice cannot be exported.")
    shift, scale = normaliser.obs_rms.mean, np.sqrt(normaliser.obs_rms.var + normaliser.epsilon)
    about = network.about | {"limit": float(normaliser.clip_obs)}
    return Network(shift.astype(np.float32), scale.astype(np.float32), network.layers, about)


def export_policy(model: Any, path: PathLike, env: Any = None) -> None:
    """Save a Stable-Baselines3 model as a policy `.npz`, which runs without torch. `env` defaults to the model's."""
    network_of(model, task_of(env or model.get_env())).save(path)
