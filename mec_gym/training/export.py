"""Converts torch networks to `Network`, the policy format that runs on NumPy alone."""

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
from mec_gym.core.actions import action_limits, choice_count, is_standard_space
from mec_gym.core.standard_actions import centre_and_half_width, standard_space
from mec_gym.interop.sb3_rule import Frames, ModelRule
from mec_gym.interop.wrappers import WrapperInfo, describe_wrapper
from mec_gym.policies import Network
from mec_gym.policies.request import Request
from mec_gym.policies.resolving import resolve_policy
from mec_gym.policies.stored import Trained
from mec_gym.policies.types import EnvLike, Model
from mec_gym.support.checks import Array
from mec_gym.support.files import PathLike
from mec_gym.support.notes import warn

ACTIVATION_LAYERS: dict[str, type[nn.Module]] = {"relu": nn.ReLU, "tanh": nn.Tanh, "silu": nn.SiLU}
# A policy file holds only finite numbers, so this stands for infinity.
_NO_LIMIT = 1e30
_NORMALISERS = (VecNormalize, gym.wrappers.NormalizeObservation, gym.wrappers.vector.NormalizeObservation)


class Standardise(BaseFeaturesExtractor):
    """Compute `(observation - shift) / scale`, clipped to plus or minus `limit`.

    The shift and the scale are fixed, so there are no running statistics to save.
    """

    # The default is a class attribute, because the policies that versions 0.1 and 0.2 pickled have no `limit`.
    limit = 8.0

    def __init__(
        self, observation_space: spaces.Box, shift: Sequence[float], scale: Sequence[float], limit: float | None = None
    ) -> None:
        super().__init__(observation_space, len(shift))
        self.shift = torch.tensor(shift)
        self.scale = torch.tensor(scale)
        self.limit = limit or self.limit

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return ((observations - self.shift) / self.scale).clamp(-self.limit, self.limit)


def shift_and_scale(task: Problem) -> tuple[list[float], list[float]]:
    """Return the arguments of `Standardise` for the task's observations."""
    shift, scale = task.observation_scales()
    return shift.tolist(), scale.tolist()


def weights_and_biases(layer: nn.Linear) -> tuple[Array, Array]:
    """Return NumPy copies of the layer's parameters."""
    weights = layer.weight.detach().cpu().numpy().copy()
    biases = layer.bias.detach().cpu().numpy().copy()
    return weights, biases


def mlp_to_network(
    features: nn.Module, modules: Iterable[nn.Module], output: str, task: Problem, **about: object
) -> Network:
    """Convert a multilayer perceptron (MLP): linear layers with one kind of activation between them.

    Args:
        features: the module that prepares the observations for the first layer.
        modules: the layers in their order. They may be nested in `nn.Sequential`.
        output: how the last layer's values become an action: `clip`, `tanh` or `argmax`.
        task: the task that the network acts in.
        about: further entries for the policy file's description.
    """
    linears, activation = _linear_layers_and_activation(features, modules, output)
    if isinstance(features, Standardise):
        shift = features.shift.numpy()
        scale = features.scale.numpy()
        limit = features.limit
    else:
        shift = np.zeros(linears[0].in_features, np.float32)
        scale = np.ones(linears[0].in_features, np.float32)
        limit = _NO_LIMIT

    layers = [weights_and_biases(linear) for linear in linears]
    description = {
        "interface": task.interface,
        "activation": activation,
        "output": output,
        "limit": limit,
        "action_shape": list(standard_space(task.action_space).shape or ()),
        "uses_oracle": False,
        **about,
    }
    return Network(shift, scale, layers, description).acting_in(task.action_space)


def _linear_layers_and_activation(
    features: nn.Module, modules: Iterable[nn.Module], output: str
) -> tuple[list[nn.Linear], str]:
    """Return the linear layers of a plain MLP and the name of its activation. Refuse any other network."""
    layers: list[nn.Module] = []
    for module in modules:
        layers += [layer for layer in module.modules() if not isinstance(layer, nn.Sequential)]
    if output == "tanh" and isinstance(layers[-1], nn.Tanh):
        layers.pop()  # The `Network` applies the final tanh itself.

    linears = [layer for layer in layers[::2] if isinstance(layer, nn.Linear)]
    is_alternating = len(layers) == 2 * len(linears) - 1
    if is_alternating and type(features) in (Standardise, FlattenExtractor):
        for name, activation_class in ACTIVATION_LAYERS.items():
            if all(type(layer) is activation_class for layer in layers[1::2]):
                return linears, name

    activation_names = ", ".join(ACTIVATION_LAYERS)
    raise ValueError(f"Only a plain MLP with {activation_names} can be exported, got {[features, *layers]}.")


def model_to_network(model: Any, task: Problem) -> Network:
    """Return the deterministic policy of a Stable-Baselines3 model whose network is a plain MLP.

    The network takes the observations that the model sees, after any wrappers. The kind of model is recognised by its
    attributes, so that the models of sb3-contrib work without an import of that package.
    """
    policy = model.policy
    model_name = type(model).__name__
    if getattr(model, "use_sde", False):
        raise ValueError(f"This {model_name} cannot be exported: a policy file holds no state-dependent exploration.")
    if hasattr(policy, "lstm_actor"):
        raise ValueError(f"This {model_name} cannot be exported: a policy file holds no recurrent memory.")

    if hasattr(policy, "mlp_extractor"):  # PPO, A2C and TRPO have this attribute.
        output = "clip" if isinstance(task.action_space, spaces.Box) else "argmax"
        modules = [policy.mlp_extractor.policy_net, policy.action_net]
        network = mlp_to_network(policy.pi_features_extractor, modules, output, task)
        weights, biases = _layer_with_standard_outputs(*network.layers[-1], model.action_space)
        return _with_last_layer(network, weights, biases)

    if hasattr(policy, "q_net"):  # DQN has this attribute.
        return mlp_to_network(policy.q_net.features_extractor, [policy.q_net.q_net], "argmax", task)

    if hasattr(policy, "quantile_net"):  # QR-DQN acts on the mean of its quantiles, which is a linear layer too.
        quantile_net = policy.quantile_net
        network = mlp_to_network(quantile_net.features_extractor, [quantile_net.quantile_net], "argmax", task)
        weights, biases = network.layers[-1]
        shape = (policy.n_quantiles, choice_count(task.action_space), -1)
        mean_weights = weights.reshape(shape).mean(axis=0)
        mean_biases = biases.reshape(shape).mean(axis=0)[:, 0]
        return _with_last_layer(network, mean_weights, mean_biases)

    if hasattr(policy, "actor"):  # SAC, TQC, TD3 and DDPG have this attribute.
        modules = [getattr(policy.actor, "latent_pi", nn.Sequential()), policy.actor.mu]
        return mlp_to_network(policy.actor.features_extractor, modules, "tanh", task)

    raise ValueError(f"This {model_name} cannot be exported: its {type(policy).__name__} is of no kind known here.")


def _with_last_layer(network: Network, weights: Array, biases: Array) -> Network:
    layers = list(network.layers)
    layers[-1] = (weights, biases)
    return replace(network, layers=layers)


def _layer_with_standard_outputs(weights: Array, biases: Array, space: spaces.Space[Any]) -> tuple[Array, Array]:
    """Change the last layer of an actor that acts in `space`, so that it acts in `standard_space(space)`."""
    if is_standard_space(space):
        return weights, biases
    if isinstance(space, spaces.Box):
        centre, half_width = centre_and_half_width(space)
        half_width = np.where(half_width > 0, half_width, 1)
        return weights / half_width[:, None], (biases - centre) / half_width

    # In the standard form, every entry of the action has the same number of logits, so the layer is padded.
    lowest, highest = action_limits(space)
    choices = np.arange(choice_count(space))
    if isinstance(space, spaces.MultiBinary):
        # The model has a logit only for the choice 1. The choice 0 gets the logit 0.
        first_choice_with_logit = 1
        padding_logit = 0.0
    else:
        # A choice that an entry does not have gets a logit that never wins.
        first_choice_with_logit = 0
        padding_logit = -_NO_LIMIT
    last_choices = (highest - lowest).reshape(-1, 1)
    has_logit = ((choices >= first_choice_with_logit) & (choices <= last_choices)).ravel()

    padded_weights = np.zeros((has_logit.size, weights.shape[1]), weights.dtype)
    padded_biases = np.full(has_logit.size, padding_logit, biases.dtype)
    padded_weights[has_logit] = weights
    padded_biases[has_logit] = biases
    return padded_weights, padded_biases


def export_policy(model: Model, path: PathLike, env: EnvLike | None = None) -> None:
    """Save a Stable-Baselines3 model as a policy `.npz`, which runs without torch and records where it was trained.

    Wrappers that normalise or rescale become part of the network. If the model needs any other wrapper, the export is
    refused, and the error names that wrapper.

    Args:
        model: a model whose policy is a plain MLP.
        path: the file to write.
        env: the environment that the model was trained in, with its wrappers. By default it is the model's own.

    Note:
        The supported algorithms are PPO, A2C, TRPO, SAC, TQC, TD3, DDPG, DQN and QR-DQN. The supported wrappers are
        `VecNormalize`, `NormalizeObservation`, `RescaleObservation` and `RescaleAction`.

    Example:
        >>> from stable_baselines3 import PPO
        >>> model = PPO("MlpPolicy", gym.make("MecOffload-v0", power="optimal"))
        >>> mec_gym.training.export_policy(model, "mine.npz")
        >>> mec_gym.evaluate("mine.npz", episodes=1).options["power"]
        'optimal'
    """
    if env is None:
        env = getattr(model, "env", None)
    if env is None:
        raise ValueError("The model has no environment. Give the one that it was trained in as env, with its wrappers.")
    task, policy = resolve_policy(model, Request(env=env))

    assert isinstance(policy.rule, ModelRule)
    if any(isinstance(stage, Frames) for stage in policy.rule.stages):
        raise _unsupported_wrapper("VecFrameStack")
    wrappers = [describe_wrapper(stage) for stage in reversed(policy.rule.stages)]
    if policy.stack:
        wrappers += policy.stack.active_layers(task)
    network = _with_wrappers_folded_in(model_to_network(model, task), wrappers)
    network.check_fits(task, "The model")

    trained = policy.trained
    # An environment shows where the model was trained, but an id alone does not.
    if not trained and not isinstance(env, str):
        trained = Trained.on(task)
    if trained:
        scenario = task.scenario_format().load(trained.options["scenario"])
        options = {**trained.options, "scenario": scenario.to_dict()}
        network.about["settings"] = {"env_id": trained.env_id, "options": options}

    warn(policy.notes)
    network.save(path)


def _with_wrappers_folded_in(network: Network, wrappers: list[WrapperInfo]) -> Network:
    """Return a network that acts on the unwrapped environment as `network` acts through the wrappers.

    The wrappers are listed from the outermost to the innermost. Each supported observation wrapper computes
    `(observation - centre) / spread`, which is merged into the network's own shift and scale.
    """
    shift = network.shift.astype(float)
    scale = network.scale.astype(float)
    limit = network.about["limit"]
    for position, wrapper in enumerate(wrappers):
        # These wrappers change neither observations nor actions.
        if wrapper.library_class is gym.wrappers.TimeLimit or wrapper.passive_steps == np.inf:
            continue

        if wrapper.library_class in _NORMALISERS and not isinstance(wrapper.obs_rms, dict):
            centre = wrapper.obs_rms.mean
            spread = np.sqrt(wrapper.obs_rms.var + wrapper.epsilon)
            if wrapper.library_class is VecNormalize:
                # `VecNormalize` also clips, and a network can clip only once, after all its scaling.
                if position > 0 or limit < _NO_LIMIT:
                    raise ValueError("A model that standardises its observations twice cannot be exported.")
                limit = float(wrapper.clip)
        elif wrapper.library_class is gym.wrappers.RescaleObservation:
            inner_space = wrapper.inner_spaces[0]
            outer_space = wrapper.outer_spaces[0]
            spread = (inner_space.high - inner_space.low) / (outer_space.high - outer_space.low)
            centre = inner_space.low - outer_space.low * spread
        elif wrapper.library_class is gym.wrappers.RescaleAction:
            continue  # The network gives actions from -1 to 1, which mean the same in both spaces.
        else:
            raise _unsupported_wrapper(wrapper.name)

        # If the shapes differ, a wrapper further in changes the shape, and a later iteration refuses it.
        if centre.shape == shift.shape:
            shift = centre + shift * spread
            scale = scale * spread

    about = network.about | {"limit": limit}
    return replace(network, shift=shift.astype(np.float32), scale=scale.astype(np.float32), about=about)


def _unsupported_wrapper(name: str) -> ValueError:
    return ValueError(f"The model cannot be exported: a policy file cannot hold {name}. Score the model itself.")
