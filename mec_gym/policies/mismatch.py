"""What to say when a policy is scored elsewhere than it was trained."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from mec_gym.core import Problem
from mec_gym.policies.stored import Trained

# Neither changes what a block costs.
_HARMLESS = ("reward", "episode_blocks")
# A shipped agent that scores this much less than in its training has left what it learned.
_NOTED_DROP = 0.1
_RETRAIN = "Its score here does not show what its algorithm can do. For that, train it here, with `mec-gym train`."


class TrainingMismatch(NamedTuple):
    """How a task differs from the one that a shipped agent was trained on.

    Attributes:
        differences: in words.
        training_score: its last validation score.
        has_other_system: whether the hardware differs from the only one that it has met.
    """

    differences: str
    training_score: float
    has_other_system: bool


def training_mismatch(about: Mapping[str, Any], task: Problem) -> TrainingMismatch | None:
    """From the `about` of a shipped agent's file. None if it was trained on this very task."""
    options = about["settings"]["options"]
    scenario_format = task.scenario_format()
    scenario = scenario_format.load(options["scenario"])
    has_other_scenario = _content(scenario) != _content(task.scenario)
    differences = [f"scenario {scenario.name!r}"] if has_other_scenario else []
    for name, value in options.items():
        # An automatic price belongs to its scenario.
        is_of_scenario = name == "scenario" or (has_other_scenario and name in ("late_price", "end_price"))
        if not is_of_scenario and name != "reward" and value != task.options.get(name, value):
            differences.append(f"{name}={value!r}")
    if not differences:
        return None
    has_other_system = scenario_format.is_other_system(scenario, task.scenario)
    return TrainingMismatch(", ".join(differences), about["curve"][-1]["score"], has_other_system)


def other_system_notes(mismatch: TrainingMismatch | None) -> list[str]:
    if mismatch is None or not mismatch.has_other_system:
        return []
    return [f"This agent was trained with {mismatch.differences}, on another system than this one. {_RETRAIN}"]


def lost_score_notes(mismatch: TrainingMismatch | None, score: float) -> list[str]:
    """For any other difference, only the score tells whether it matters."""
    if mismatch is None or mismatch.has_other_system or score > mismatch.training_score - _NOTED_DROP:
        return []
    training = f"This agent was trained with {mismatch.differences}, and scores {mismatch.training_score:.2f} there."
    return [f"{training} {_RETRAIN}"]


def mismatch_notes(trained: Trained, task: Problem, asked: Collection[str]) -> list[str]:
    """`asked` are the options that the user chose, which need no note."""
    notes = [f"The run is unfinished, at {trained.unfinished}. --resume goes on with it."] * bool(trained.unfinished)
    name = _other_scenario(trained, task)
    skipped = {*asked, *_HARMLESS, "scenario", *["late_price"] * bool(name)}  # A price belongs to its scenario.
    if name and "scenario" not in asked:
        remedy = "its scenario (scenario=, --scenario)"
        if name in task.scenario_format().presets:
            remedy = f"scenario={name!r} (--scenario {name})"
        if trained.channel is not None:
            remedy += f", or allow_import=True (--allow-import) to import its channel {trained.channel!r:.80}"
        scored = task.scenario.name
        notes.append(
            f"It was trained on scenario {name!r:.80}, and is scored on {'another ' * (name == scored)}{scored!r}. "
            f"To score it where it was trained, pass {remedy}. Naming the scenario that you mean silences this."
        )
    differing = [
        f"{key}={value!r:.40}, not {task.options[key]!r}"
        for key, value in trained.options.items()
        if key in task.options.keys() - skipped and value not in (task.options[key], "auto", "default", None)
    ]
    if differing:
        notes.append(f"It was trained with {'; '.join(differing)} as here. Name the options that you mean.")
    return notes


def _other_scenario(trained: Trained, task: Problem) -> str:
    """The name of the scenario that a policy was trained on, if that is not the task's. Nothing it names is opened."""
    scenario_format = task.scenario_format()
    recorded = trained.options.get("scenario", scenario_format.default)
    name = str(recorded.get("name", "custom") if isinstance(recorded, Mapping) else recorded)
    with suppress(ValueError, OSError, RuntimeError):
        if (
            trained.source is None
            or recorded in scenario_format.presets
            or (isinstance(recorded, Mapping) and "extends" not in recorded)
        ):
            scenario = scenario_format.load(recorded)
            name = "" if _content(scenario) == _content(task.scenario) else scenario.name
    return name


def _content(scenario: Any) -> dict[str, object]:
    """A trace may have moved, so only its files' names count."""
    moved = scenario.with_trace_paths([Path(path).name for path in scenario.trace_paths])
    return moved.to_dict() | {"name": None}
