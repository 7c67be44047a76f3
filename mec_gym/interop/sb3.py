"""Play a Stable-Baselines3 model with the wrappers and the normalisation that it was trained with.

Two of its vector wrappers, `VecNormalize` and `VecFrameStack`, can be applied to a whole batch of episodes without an
environment, which is much faster than playing through them. Applied in that way, they are called "stages".
"""

import inspect
from dataclasses import dataclass, field, replace
from typing import Any

import gymnasium as gym
from gymnasium import spaces

from mec_gym.core import Problem
from mec_gym.interop.sb3_normalisation import was_normalised
from mec_gym.interop.sb3_rule import Frames, ModelRule
from mec_gym.interop.wrapper_stack import WrapperStack, find_wrapper_stack, requested_wrapper_stack
from mec_gym.interop.wrappers import SB3_VEC_ENV, describe_wrapper, is_library_class
from mec_gym.support.checks import Array, accepts_arguments
from mec_gym.support.notes import USE_SCORED_ENV

_WRAPPERS_ADVICE = "name them with wrappers= (--wrappers module:function)"


@dataclass
class TrainingSetup:
    """What is known about how a model was trained, apart from the model itself.

    Attributes:
        stack: the wrappers that it was trained through, or None if they are not known.
        normaliser: its `VecNormalize` statistics, None if none are known, or False if the user asked for none.
        frame_count: how many observations were stacked after normalisation, or 0.
        notes: the reasons found so far why its score may not be the one meant.
    """

    stack: WrapperStack | None = None
    normaliser: Any = None
    frame_count: int = 0
    notes: list[str] = field(default_factory=list)


def training_setup_of(model: Any, index: int = 0) -> TrainingSetup:
    """Return what can be read from the environment of a model in memory. `index` picks one of its environments."""
    env = getattr(model, "env", None)
    stack = None if env is None else find_wrapper_stack(env, index)
    if stack is not None:
        return TrainingSetup(stack)
    if hasattr(model, "get_vec_normalize_env"):
        return TrainingSetup(normaliser=model.get_vec_normalize_env())
    return TrainingSetup()


def prepare_model(
    name: str, model: Any, task: Problem, setup: TrainingSetup, given: WrapperStack | None
) -> tuple[ModelRule, WrapperStack | None]:
    """Prepare a model for scoring on `task`. Reasons why its score may be wrong are appended to `setup.notes`.

    Args:
        name: the model's name in messages.
        model: anything with the `predict` method of Stable-Baselines3.
        task: the task to score on.
        setup: what is known about the model's training.
        given: the wrappers that the user asked for, or None. They replace the model's own wrappers, except that the
            model keeps its vector wrappers if `given` has none that change anything.

    Returns:
        The model as a rule, and the wrappers to play it through, or None if it needs none.
    """
    if not accepts_arguments(model.predict, None, deterministic=True):
        raise TypeError(
            f"{name} has a predict, but not predict(observations, deterministic) -> (actions, state), as in "
            "Stable-Baselines3. Pass a function from one observation to its action."
        )

    stack = _choose_wrappers(task, setup, given)
    stack, stages = _split_off_stages(stack, task, setup)
    observation_space = _model_input_space(stack, stages, task)

    wrappers_are_unknown = given is None and setup.stack is None
    frame_count = _infer_frame_count(model, observation_space, task) if wrappers_are_unknown else 0
    if frame_count:
        stack, stages = _add_frame_stacking(model, frame_count, stack, stages, task, setup.notes)
        observation_space = model.observation_space

    _, action_space = stack.spaces(task)
    setup.notes.extend(_check_spaces(model, observation_space, action_space, task))
    _check_normalisers(stages, observation_space)

    rule = ModelRule(model, stages)
    if "action_masks" in inspect.signature(model.predict).parameters:
        if stack.single is not None and stack.single.has_action_masks():
            rule.masks = stack
        else:
            setup.notes.append(
                f"It obeys action masks, and is played with none. If wrappers gave it some, {_WRAPPERS_ADVICE}."
            )

    normalisers = [stage for stage in stages if _is_normaliser(stage)]
    is_normalised = bool(normalisers) or any(_is_normaliser(wrapper) for wrapper in stack.vector)
    if not is_normalised and setup.normaliser is not False:
        setup.notes.extend(_missing_statistics_notes(model, task, setup))
    if given is None:
        setup.notes.extend(_unknown_wrappers_notes(model, setup))
    setup.notes.extend(stack.notes())
    setup.notes.extend(WrapperStack(vector=normalisers).notes())

    if stack.active_layers(task) or rule.masks is not None:
        return rule, stack
    return rule, None


def is_sb3_network(model: object) -> bool:
    """Return whether this is the network of a Stable-Baselines3 model, `model.policy`, and not the model itself."""
    return hasattr(model, "features_extractor_class")


def _choose_wrappers(task: Problem, setup: TrainingSetup, given: WrapperStack | None) -> WrapperStack:
    """Combine the wrappers that the user asked for with those that the model was trained through."""
    training_stack = setup.stack or WrapperStack()
    if given is None:
        stack = training_stack
    else:
        stack = given.with_statistics_of(training_stack)
        if not any(_is_active(wrapper, task) for wrapper in given.vector):
            stack = replace(stack, vector=training_stack.vector, base=training_stack.base)

    # Statistics from a file replace those of the training wrappers, and `vecnormalize=False` removes all.
    has_replacement = setup.normaliser is not None and setup.stack is not None and given is None
    if setup.normaliser is False or has_replacement:
        other_wrappers = [wrapper for wrapper in stack.vector if not _is_normaliser(wrapper)]
        stack = replace(stack, vector=other_wrappers)
    return stack


def _split_off_stages(stack: WrapperStack, task: Problem, setup: TrainingSetup) -> tuple[WrapperStack, list[Any]]:
    """Return the wrappers that must be played through, and the stages that follow them, from the inside out."""
    active_wrappers = [wrapper for wrapper in reversed(stack.vector) if _is_active(wrapper, task)]

    stages: list[Any] = []
    if all(_can_be_stage(wrapper, stack) for wrapper in active_wrappers):
        stages = [_as_stage(wrapper) for wrapper in active_wrappers]
        stack = replace(stack, vector=[])

    if setup.normaliser and not any(_is_trained_normaliser(wrapper) for wrapper in active_wrappers):
        stages = [stage for stage in stages if not _is_normaliser(stage)]
        observation_space, _ = stack.spaces(task)
        # The shape of the statistics tells whether they were gathered before or after frames were stacked.
        if setup.normaliser.observation_space.shape == observation_space.shape:
            stages.insert(0, setup.normaliser)
        else:
            stages.append(setup.normaliser)

    stacks_frames = any(is_library_class(wrapper, SB3_VEC_ENV, "VecFrameStack") for wrapper in active_wrappers)
    if setup.frame_count and not stacks_frames:
        observation_space, _ = stack.spaces(task)
        stages.append(Frames(setup.frame_count, observation_space))
    return stack, stages


def _is_active(wrapper: object, task: Problem) -> bool:
    """Return whether the wrapper may change what a policy sees or does in an episode of `task`."""
    return describe_wrapper(wrapper).passive_steps < task.steps


def _can_be_stage(wrapper: object, stack: WrapperStack) -> bool:
    """Return whether the wrapper can be applied to a batch. It cannot if it needs statistics from the stack."""
    is_supported = is_library_class(wrapper, SB3_VEC_ENV, "VecNormalize", "VecFrameStack")
    return is_supported and describe_wrapper(wrapper).key not in stack.statistics


def _as_stage(wrapper: Any) -> Any:
    """Return a `VecNormalize` as it is, and a `VecFrameStack` as the equivalent `Frames`."""
    if _is_normaliser(wrapper):
        return wrapper

    stacker = wrapper.stacked_obs
    stackers_by_key = getattr(stacker, "sub_stacked_observations", None)  # Only dict observations have these.
    if stackers_by_key:
        orders = {key: _channels_order(part) for key, part in stackers_by_key.items()}
        return Frames(stacker.n_stack, stacker.observation_space, orders)
    return Frames(stacker.n_stack, stacker.observation_space, _channels_order(stacker))


def _channels_order(stacker: Any) -> str:
    return "first" if stacker.channels_first else "last"


def _is_normaliser(wrapper: object) -> bool:
    # The class is asked, because a vector wrapper forwards unknown attributes to the wrapper inside it.
    return hasattr(type(wrapper), "normalize_obs")


def _is_trained_normaliser(wrapper: object) -> bool:
    return _is_normaliser(wrapper) and not describe_wrapper(wrapper).has_empty_statistics


def _model_input_space(stack: WrapperStack, stages: list[Any], task: Problem) -> gym.Space[Any]:
    """Return the space of the observations that reach the model, after the wrappers and the stages."""
    frame_stages = [stage for stage in stages if isinstance(stage, Frames)]
    if frame_stages:
        return frame_stages[-1].start(1)
    observation_space, _ = stack.spaces(task)
    return observation_space


def _infer_frame_count(model: Any, input_space: gym.Space[Any], task: Problem) -> int:
    """Return how many of the task's observations the model takes at once, or 0 if stacking is not what it lacks."""
    model_space = getattr(model, "observation_space", None)
    task_space = task.observation_space
    if not isinstance(model_space, spaces.Box):
        return 0
    if model_space.shape == input_space.shape or input_space != task_space:
        return 0

    size = task_space.shape[0]
    count = model_space.low.size // size
    has_stacked_shape = model_space.shape in ((count * size,), (count, size))
    has_same_bounds = set(model_space.high.flat) == set(task_space.high.flat)
    if has_stacked_shape and has_same_bounds and model.action_space == task.action_space:
        return count
    return 0


def _add_frame_stacking(
    model: Any, count: int, stack: WrapperStack, stages: list[Any], task: Problem, notes: list[str]
) -> tuple[WrapperStack, list[Any]]:
    """Return the wrappers and the stages with `count` frames stacked in the likeliest way, and note the guess."""
    takes_flat_observations = len(model.observation_space.shape) == 1
    if takes_flat_observations:
        wrapper_name = "VecFrameStack"
        frames = Frames(count, task.observation_space)
        normalises_stacked_frames = bool(stages) and stages[0].observation_space.shape != task.observation_space.shape
        stages = [frames, *stages] if normalises_stacked_frames else [*stages, frames]
    else:
        wrapper_name = "FrameStackObservation"
        stack = requested_wrapper_stack(lambda env: gym.wrappers.FrameStackObservation(env, count), None, task)

    notes.append(
        f"It takes {count} frames, and a saved model does not say how they were stacked. It is played as "
        f"{wrapper_name} stacks them. For other wrappers, {_WRAPPERS_ADVICE}."
    )
    return stack, stages


def _shape_of(space: gym.Space[Any]) -> object:
    if isinstance(space, spaces.Dict):
        return {key: _shape_of(part) for key, part in space.items()}
    return space.shape


def _check_spaces(
    model: object, observation_space: gym.Space[Any], action_space: gym.Space[Any], task: Problem
) -> list[str]:
    """Raise an error if the model cannot play in these spaces. Return a note if only observation bounds differ."""
    notes = []
    for attribute, space in (("observation_space", observation_space), ("action_space", action_space)):
        model_space = getattr(model, attribute, None)
        if model_space is None or model_space == space:
            continue
        if attribute == "action_space" or _shape_of(model_space) != _shape_of(space):
            raise ValueError(
                f"The model does not fit: its {attribute} is {model_space}, and this {task.env_id} has {space}. "
                f"Check the environment's options. If it was trained through wrappers, {_WRAPPERS_ADVICE}."
            )
        notes.append(
            f"It was trained on observations in {model_space}, and gets them in {space}. "
            f"If wrappers changed them, {_WRAPPERS_ADVICE}."
        )
    return notes


def _check_normalisers(stages: list[Any], observation_space: gym.Space[Any]) -> None:
    """Raise an error if a normaliser fits the observations neither before nor after frames are stacked."""
    shapes = [_shape_of(stage.space) for stage in stages if isinstance(stage, Frames)]
    shapes.append(_shape_of(observation_space))
    for stage in stages:
        if _is_normaliser(stage) and _shape_of(stage.observation_space) not in shapes:
            raise ValueError(
                f"The VecNormalize statistics do not fit: they are for {stage.observation_space}, not "
                f"{observation_space}. Name the right file with vecnormalize= (--vecnormalize)."
            )


def _missing_statistics_notes(model: object, task: Problem, setup: TrainingSetup) -> list[str]:
    """Return a note if a model that is played without normalisation seems to have been trained with it."""
    if setup.stack is not None and getattr(model, "env", None) is not None:
        # The model's environment shows how it was trained, unless the model was loaded into a new environment.
        was_loaded = getattr(model, "_last_obs", None) is None
        if not was_loaded or any(_is_normaliser(wrapper) for wrapper in setup.stack.vector):
            return []

    if not was_normalised(model, task):
        return []
    return [
        "It seems to have been trained under VecNormalize, whose statistics were not found. Name their file with "
        "vecnormalize= (--vecnormalize), or pass vecnormalize=False if only rewards were normalised."
    ]


def _unknown_wrappers_notes(model: object, setup: TrainingSetup) -> list[str]:
    """Return notes for a model that may have been trained through wrappers which cannot be found."""
    notes = []
    has_vector_env = hasattr(getattr(model, "env", None), "step_wait")
    if setup.stack is None and has_vector_env:
        notes.append(
            "Its environment is closed, or hides its wrappers, so of those only a VecNormalize is known. "
            f"If it had others, {_WRAPPERS_ADVICE}. wrappers=False says that it had none. {USE_SCORED_ENV}"
        )
    if setup.normaliser is None and is_sb3_network(model):
        notes.append(
            "It is a model's network alone, which knows nothing of VecNormalize or other wrappers. Pass the model. "
            f"wrappers=False says that it had none. {USE_SCORED_ENV}"
        )
    return notes


def _predict(model: Any, observations: Array) -> Array:
    """Return a model's actions. Policies that version 0.1 pickled refer to this function by name."""
    normaliser = getattr(model, "_vec_normalize_env", None)
    stages = [normaliser] if normaliser else []
    return ModelRule(model, stages)(observations)
