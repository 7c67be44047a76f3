"""From torch networks to the NumPy policy format."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor, FlattenExtractor
from stable_baselines3.common.vec_env import VecNormalize
from torch import nn

from mec_gym.core import Problem
from mec_gym.core.actions import action_limits, choice_count, is_standard
from mec_gym.core.standard_actions import centre_and_half_width, standard_space
from mec_gym.interop.sb3_rule import Frames, ModelRule
from mec_gym.interop.wrappers import Layer, describe
from mec_gym.policies import Network
from mec_gym.policies.request import Request
from mec_gym.policies.resolving import resolve
from mec_gym.policies.stored import Trained
from mec_gym.policies.types import EnvLike, Model
from mec_gym.support.checks import Array
from mec_gym.support.files import PathLike
from mec_gym.support.notes import warn

ACTIVATION_LAYERS: dict[str, type[nn.Module]] = {"relu": nn.ReLU, "tanh": nn.Tanh, "silu": nn.SiLU}
_NO_LIMIT = 1e30
_NORMALISERS = (VecNormalize, gym.wrappers.NormalizeObservation, gym.wrappers.vector.NormalizeObservation)


class Standardise(BaseFeaturesExtractor):
    """A fixed shift and scale of the observations, so that no running statistics need saving."""

    limit = 8.0  # On the class, since policies pickled whole by 0.1 and 0.2 hold none.

    def __init__(
        self, observation_space: spaces.Box, shift: Sequence[float], scale: Sequence[float], limit: float | None = None
    ) -> None:
        super().__init__(observation_space, len(shift))
        self.shift, self.scale, self.limit = torch.tensor(shift), torch.tensor(scale), limit or self.limit

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return ((observations - self.shift) / self.scale).clamp(-self.limit, self.limit)


def standardisation(task: Problem) -> dict[str, Any]:
    """The arguments of `Standardise` for a task."""
    shift, scale = task.observation_scales()
    return {"shift": shift.tolist(), "scale": scale.tolist()}


def to_network(features: nn.Module, modules: Iterable[nn.Module], output: str, task: Problem, **about: Any) -> Network:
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
    shift, scale, limit = np.zeros(size, np.float32), np.ones(size, np.float32), _NO_LIMIT
    if isinstance(features, Standardise):
        shift, scale, limit = features.shift.numpy(), features.scale.numpy(), features.limit
    layers = [
        (layer.weight.detach().cpu().numpy().copy(), layer.bias.detach().cpu().numpy().copy()) for layer in linears
    ]
    shape = list(standard_space(task.action_space).shape or ())
    form = {"interface": task.interface, "activation": activations[0], "output": output, "limit": limit}
    network = Network(shift, scale, layers, {**form, "action_shape": shape, "uses_oracle": False, **about})
    return network.acting_in(task.action_space)


def network_of(model: Any, task: Problem) -> Network:
    """The deterministic policy of a model whose network is a plain MLP, on the observations that the model sees."""
    policy, kind = model.policy, type(model).__name__
    if getattr(model, "use_sde", False) or hasattr(policy, "lstm_actor"):
        lacking = "state-dependent exploration" if getattr(model, "use_sde", False) else "recurrent memory"
        raise ValueError(f"This {kind} cannot be exported: a policy file holds no {lacking}.")
    if hasattr(policy, "mlp_extractor"):
        output = "clip" if isinstance(task.action_space, spaces.Box) else "argmax"
        parts = [policy.mlp_extractor.policy_net, policy.action_net]
        network = to_network(policy.pi_features_extractor, parts, output, task)
        last_layer = _with_standard_outputs(*network.layers[-1], model.action_space)
        return replace(network, layers=[*network.layers[:-1], last_layer])
    if hasattr(policy, "q_net"):
        return to_network(policy.q_net.features_extractor, [policy.q_net.q_net], "argmax", task)
    if hasattr(policy, "quantile_net"):
        network = to_network(policy.quantile_net.features_extractor, [policy.quantile_net.quantile_net], "argmax", task)
        weights, biases = (
            part.reshape(policy.n_quantiles, choice_count(task.action_space), -1).mean(0) for part in network.layers[-1]
        )
        return replace(network, layers=[*network.layers[:-1], (weights, biases[:, 0])])
    if hasattr(policy, "actor"):
        parts = [getattr(policy.actor, "latent_pi", nn.Sequential()), policy.actor.mu]
        return to_network(policy.actor.features_extractor, parts, "tanh", task)
    raise ValueError(f"This {kind} cannot be exported: its {type(policy).__name__} is of no kind known here.")


def _with_standard_outputs(weights: Array, biases: Array, space: spaces.Space[Any]) -> tuple[Array, Array]:
    """The last layer of an actor that acts in `space`, changed to give standard actions."""
    if is_standard(space):
        return weights, biases
    if isinstance(space, spaces.Box):
        centre, half_width = centre_and_half_width(space)
        half_width = np.where(half_width > 0, half_width, 1)
        return weights / half_width[:, None], (biases - centre) / half_width
    # Each entry gets a rating for every choice. A binary entry has a logit for 1 alone, and 0 is rated 0.
    least, greatest = action_limits(space)
    choices = np.arange(choice_count(space))
    is_binary = isinstance(space, spaces.MultiBinary)
    is_rated = (choices >= int(is_binary)) & (choices <= (greatest - least).reshape(-1, 1))
    all_weights = np.zeros((is_rated.size, weights.shape[1]), weights.dtype)
    all_biases = np.full(is_rated.size, 0 if is_binary else -_NO_LIMIT, biases.dtype)
    all_weights[is_rated.ravel()] = weights
    all_biases[is_rated.ravel()] = biases
    return all_weights, all_biases


def export_policy(model: Model, path: PathLike, env: EnvLike | None = None) -> None:
    """Save a Stable-Baselines3 model as a policy `.npz`, which runs without torch and records where it was trained.

    Wrappers that normalise or rescale become part of the network. Any other that the model needs is refused by name.

    Args:
        model: one whose policy is a plain MLP.
        path: the file to write.
        env: the environment that it was trained in, with its wrappers. By default the model's own.

    Note:
        It takes PPO, A2C, TRPO, SAC, TQC, TD3, DDPG, DQN and QR-DQN, and folds in `VecNormalize`,
        `NormalizeObservation`, `RescaleObservation` and `RescaleAction`.

    Example:
        >>> from stable_baselines3 import PPO
        >>> model = PPO("MlpPolicy", gym.make("MecOffload-v0", power="optimal"))
        >>> mec_gym.training.export_policy(model, "mine.npz")
        >>> mec_gym.evaluate("mine.npz", episodes=1).options["power"]
        'optimal'
    """
    if env is None and (env := getattr(model, "env", None)) is None:
        raise ValueError("The model has no environment. Give the one that it was trained in as env, with its wrappers.")
    found = resolve({"": [model]}, Request(env=env))
    task, (played,) = found.task, found.policies[""]
    assert isinstance(played.rule, ModelRule)
    if any(isinstance(stage, Frames) for stage in played.rule.stages):
        raise _refusal("VecFrameStack")
    layers = [*map(describe, reversed(played.rule.stages)), *(played.stack.active(task) if played.stack else [])]
    network = _with_wrappers(network_of(model, task), layers)
    network.check_fits(task, "The model")
    # An id alone does not say where the model was trained.
    if trained := played.trained or (None if isinstance(env, str) else Trained.on(task)):
        options = {**trained.options, "scenario": task.scenario_format().load(trained.options["scenario"]).to_dict()}
        network.about["settings"] = {"env_id": trained.env_id, "options": options}
    warn(played.notes)
    network.save(path)


def _with_wrappers(network: Network, layers: list[Layer]) -> Network:
    """Make a network that sits behind `layers`, from the outside in, act on the bare environment."""
    shift, scale, limit = network.shift.astype(float), network.scale.astype(float), network.about["limit"]
    for position, layer in enumerate(layers):
        if layer.kind is gym.wrappers.TimeLimit or layer.limit == np.inf:
            continue
        if layer.kind in _NORMALISERS and not isinstance(layer.obs_rms, dict):
            centre, spread = layer.obs_rms.mean, np.sqrt(layer.obs_rms.var + layer.epsilon)
            if layer.kind is VecNormalize:
                if position or limit < _NO_LIMIT:
                    raise ValueError("A model that standardises its observations twice cannot be exported.")
                limit = float(layer.clip)
        elif layer.kind is gym.wrappers.RescaleObservation:
            inner, outer = layer.inner[0], layer.outer[0]
            spread = (inner.high - inner.low) / (outer.high - outer.low)
            centre = inner.low - outer.low * spread
        elif layer.kind is gym.wrappers.RescaleAction:  # Standard actions are the same in either space.
            continue
        else:
            raise _refusal(layer.name)
        if centre.shape == shift.shape:  # Otherwise a wrapper further in changes the shape, and is refused.
            shift, scale = centre + shift * spread, scale * spread
    about = network.about | {"limit": limit}
    return replace(network, shift=shift.astype(np.float32), scale=scale.astype(np.float32), about=about)


def _refusal(name: str) -> ValueError:
    return ValueError(f"The model cannot be exported: a policy file cannot hold {name}. Score the model itself.")
