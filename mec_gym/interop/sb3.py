"""Stable-Baselines3 models, played as they were trained."""

import inspect
from dataclasses import dataclass, field, replace
from typing import Any

import gymnasium as gym
from gymnasium import spaces

from mec_gym.core import Problem
from mec_gym.interop.sb3_rule import Frames, ModelRule, was_normalised
from mec_gym.interop.stack import Stack, asked_stack, stack_of
from mec_gym.interop.wrappers import VEC_ENV, describe, is_a
from mec_gym.support.checks import Array, takes
from mec_gym.support.notes import USE_SCORED_ENV

_NAME_THEM = "name them with wrappers= (--wrappers module:function)"


@dataclass
class Setup:
    """What is known of a model's training beside the model.

    Attributes:
        stack: its wrappers; None if they are not known.
        normaliser: saved statistics, or False to use none.
        frames: how many frames were stacked after those.
    """

    stack: Stack | None = None
    normaliser: Any = None
    frames: int = 0
    notes: list[str] = field(default_factory=list)


def setup_of(model: Any, index: int = 0) -> Setup:
    """What a live model's own environment tells."""
    env = getattr(model, "env", None)
    if env is not None and (stack := stack_of(env, index)) is not None:
        return Setup(stack)
    return Setup(normaliser=model.get_vec_normalize_env() if hasattr(model, "get_vec_normalize_env") else None)


def model_rule(
    name: str, model: Any, task: Problem, setup: Setup, given: Stack | None
) -> tuple[ModelRule, Stack | None]:
    """The model's rule, and the wrappers to play it through: those `given`, and its own where these are silent.

    Doubts are added to the setup's notes.
    """
    if not takes(model.predict, None, deterministic=True):
        raise TypeError(
            f"{name} has a predict, but not predict(observations, deterministic) -> (actions, state), as in "
            "Stable-Baselines3. Pass a function from one observation to its action."
        )
    stack, stages = _layout(task, setup, given)
    rule, notes = ModelRule(model, stages), setup.notes
    seen = _seen(stack, stages, task)
    if given is None and setup.stack is None and (count := _frame_count(model, seen, stages, task)):
        flat = len(model.observation_space.shape) == 1
        if flat:
            inside = not stages or stages[0].observation_space.shape == task.observation_space.shape
            stages.insert(len(stages) if inside else 0, Frames(count, task.observation_space))
        else:
            stack = asked_stack(lambda env: gym.wrappers.FrameStackObservation(env, count), None, task)
        notes.append(
            f"It takes {count} frames, and a saved model does not say how they were stacked. It is played as "
            f"{'VecFrameStack' if flat else 'FrameStackObservation'} stacks them. For other wrappers, {_NAME_THEM}."
        )
        seen = model.observation_space
    _check_fit(notes, model, seen, stack.spaces(task)[1], stages, task)
    if "action_masks" in inspect.signature(model.predict).parameters:
        if stack.single is not None and stack.single.has_masks():
            rule.masks = stack
        else:
            notes.append(f"It obeys action masks, and is played with none. If wrappers gave it some, {_NAME_THEM}.")
    if not any(_normalises(layer) for layer in [*stages, *stack.vector]) and setup.normaliser is not False:
        notes += _lost_statistics(model, task, setup)
    if given is None and setup.stack is None and hasattr(getattr(model, "env", None), "step_wait"):
        notes.append(
            "Its environment is closed, or hides its wrappers, so of those only a VecNormalize is known. "
            f"If it had others, {_NAME_THEM}. wrappers=False says that it had none. {USE_SCORED_ENV}"
        )
    if given is None and setup.normaliser is None and is_a_network(model):
        notes.append(
            "It is a model's network alone, which knows nothing of VecNormalize or other wrappers. Pass the model. "
            f"wrappers=False says that it had none. {USE_SCORED_ENV}"
        )
    notes += [*stack.notes(), *Stack(vector=[stage for stage in stages if _normalises(stage)]).notes()]
    return rule, stack if stack.active(task) or rule.masks else None


def is_a_network(model: object) -> bool:
    """Whether it is a `model.policy`."""
    return hasattr(model, "features_extractor_class")


def _layout(task: Problem, setup: Setup, given: Stack | None) -> tuple[Stack, list[Any]]:
    """The wrappers to play through, and the vector wrappers that the rule can apply to a whole batch instead."""
    own = setup.stack or Stack()
    stack = own if given is None else given.with_statistics_of(own)
    if given is not None and all(describe(layer).limit >= task.steps for layer in given.vector):
        stack = replace(stack, vector=own.vector, base=own.base)
    if setup.normaliser is False or (setup.normaliser is not None and setup.stack is not None and given is None):
        stack = replace(stack, vector=[layer for layer in stack.vector if not _normalises(layer)])
    active: list[Any] = [layer for layer in reversed(stack.vector) if describe(layer).limit < task.steps]
    stages: list[Any] = []
    if all(_is_stage(layer) and describe(layer).key not in stack.statistics for layer in active):
        stack, stages = replace(stack, vector=[]), [_stage(layer) for layer in active]
    if setup.normaliser and not any(_normalises(layer) and not describe(layer).is_empty for layer in active):
        stages = [stage for stage in stages if not _normalises(stage)]
        inside = setup.normaliser.observation_space.shape == stack.spaces(task)[0].shape
        stages.insert(0 if inside else len(stages), setup.normaliser)
    if setup.frames and not any(is_a(layer, VEC_ENV, "VecFrameStack") for layer in active):
        stages.append(Frames(setup.frames, stack.spaces(task)[0]))
    return stack, stages


def _is_stage(layer: object) -> bool:
    return is_a(layer, VEC_ENV, "VecNormalize VecFrameStack")


def _stage(layer: Any) -> Any:
    if _normalises(layer):
        return layer
    stacked = layer.stacked_obs
    parts = getattr(stacked, "sub_stacked_observations", None)
    orders = {key: "first" if one.channels_first else "last" for key, one in (parts or {None: stacked}).items()}
    return Frames(stacked.n_stack, stacked.observation_space, orders if parts else orders[None])


def _normalises(layer: object) -> bool:
    return hasattr(type(layer), "normalize_obs")


def _seen(stack: Stack, stages: list[Any], task: Problem) -> Any:
    """The space of what reaches the model."""
    frames = [stage for stage in stages if isinstance(stage, Frames)]
    return frames[-1].start(1) if frames else stack.spaces(task)[0]


def _frame_count(model: Any, seen: Any, stages: list[Any], task: Problem) -> int:
    """How many bare observations the model takes at once, if that is all that keeps it from fitting."""
    theirs, size = getattr(model, "observation_space", None), task.observation_space.shape[0]
    if not isinstance(theirs, spaces.Box) or theirs.shape == seen.shape or seen != task.observation_space:
        return 0
    count = theirs.low.size // size
    fits = theirs.shape in ((count * size,), (count, size)) and {*theirs.high.flat} == {*seen.high.flat}
    return count if fits and model.action_space == task.action_space else 0


def _shape(space: Any) -> object:
    return {key: _shape(part) for key, part in space.items()} if isinstance(space, spaces.Dict) else space.shape


def _check_fit(notes: list[str], model: Any, seen: Any, actions: Any, stages: list[Any], task: Problem) -> None:
    for kind, ours in (("observation_space", seen), ("action_space", actions)):
        theirs = getattr(model, kind, None)
        if theirs is None or theirs == ours:
            continue
        if kind == "action_space" or _shape(theirs) != _shape(ours):
            raise ValueError(
                f"The model does not fit: its {kind} is {theirs}, and this {task.env_id} has {ours}. "
                f"Check the environment's options. If it was trained through wrappers, {_NAME_THEM}."
            )
        notes.append(
            f"It was trained on observations in {theirs}, and gets them in {ours}. "
            f"If wrappers changed them, {_NAME_THEM}."
        )
    shapes = [_shape(seen), *(_shape(stage.space) for stage in stages if isinstance(stage, Frames))]
    for stage in stages:
        if _normalises(stage) and _shape(stage.observation_space) not in shapes:
            raise ValueError(
                f"The VecNormalize statistics do not fit: they are for {stage.observation_space}, not {seen}. "
                "Name the right file with vecnormalize= (--vecnormalize)."
            )


def _lost_statistics(model: Any, task: Problem, setup: Setup) -> list[str]:
    if setup.stack is not None and getattr(model, "env", None) is not None:
        # Its environment tells, unless the model was loaded into another than it was trained in.
        is_loaded = getattr(model, "_last_obs", None) is None
        if not is_loaded or any(map(_normalises, setup.stack.vector)):
            return []
    if not was_normalised(model, task):
        return []
    return [
        "It seems to have been trained under VecNormalize, whose statistics were not found. Name their file with "
        "vecnormalize= (--vecnormalize), or pass vecnormalize=False if only rewards were normalised."
    ]


def _predict(model: Any, observations: Array) -> Array:
    """Pickles of version 0.1 name this."""
    normaliser = getattr(model, "_vec_normalize_env", None)
    return ModelRule(model, [normaliser] if normaliser else [])(observations)
