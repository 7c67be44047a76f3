"""Notes for a policy that is scored on another scenario, or with other options, than it was trained with."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from mec_gym.core import Problem
from mec_gym.policies.stored import Trained
from mec_gym.tasks import default_scenario

# Neither of these options changes what a block costs.
_HARMLESS_OPTIONS = ("reward", "episode_blocks")
# These options follow from the scenario, unless they are set.
_AUTOMATIC_PRICES = ("late_price", "end_price")
# A shipped agent gets a note if it scores this much less than it did in training.
_NOTED_SCORE_DROP = 0.1
_RETRAIN = "Its score here does not show what its algorithm can do. For that, train it here, with `mec-gym train`."


class TrainingMismatch(NamedTuple):
    """How a task differs from the one that a shipped agent was trained on.

    Attributes:
        differences: the scenario and options of the training that differ, as text.
        training_score: the agent's last validation score.
        has_other_system: whether the agent was trained on one system only, and this task has other hardware.
    """

    differences: str
    training_score: float
    has_other_system: bool


def training_mismatch(about: Mapping[str, Any], task: Problem) -> TrainingMismatch | None:
    """Compare a task with the `about` record of a shipped agent's file. Return None if it was trained on this task."""
    options = about["settings"]["options"]
    scenario_format = task.scenario_format()
    scenario = scenario_format.load(options["scenario"])

    differences = []
    skipped = ["scenario", "reward"]
    if _comparable_content(scenario) != _comparable_content(task.scenario):
        differences.append(f"scenario {scenario.name!r}")
        skipped += _AUTOMATIC_PRICES
    for name, value in options.items():
        if name not in skipped and value != task.options.get(name, value):
            differences.append(f"{name}={value!r}")
    if not differences:
        return None

    has_other_system = scenario_format.is_other_system(scenario, task.scenario)
    return TrainingMismatch(", ".join(differences), about["curve"][-1]["score"], has_other_system)


def other_system_notes(mismatch: TrainingMismatch | None) -> list[str]:
    """Return a note if a shipped agent is scored on other hardware than it was trained on."""
    if mismatch is None or not mismatch.has_other_system:
        return []
    return [f"This agent was trained with {mismatch.differences}, on another system than this one. {_RETRAIN}"]


def lost_score_notes(mismatch: TrainingMismatch | None, score: float) -> list[str]:
    """Return a note if a shipped agent keeps its hardware, but scores much less than it did in training."""
    if mismatch is None or mismatch.has_other_system:
        return []
    if score > mismatch.training_score - _NOTED_SCORE_DROP:
        return []
    training = f"This agent was trained with {mismatch.differences}, and scores {mismatch.training_score:.2f} there."
    return [f"{training} {_RETRAIN}"]


def mismatch_notes(trained: Trained, task: Problem, chosen_options: Collection[str]) -> list[str]:
    """Return the notes for a user's own trained policy. An option that the user has chosen needs none."""
    notes = []
    if trained.unfinished:
        notes.append(f"The run is unfinished, at {trained.unfinished}. --resume goes on with it.")

    skipped = {"scenario", *_HARMLESS_OPTIONS, *chosen_options}
    training_scenario = _other_scenario_name(trained, task)
    if training_scenario:
        skipped.add("late_price")  # The price follows from the scenario.
        if "scenario" not in chosen_options:
            notes.append(_other_scenario_note(training_scenario, trained, task))

    differences = []
    for name, value in trained.options.items():
        if name in skipped or name not in task.options:
            continue
        if value not in (task.options[name], "auto", "default", None):
            differences.append(f"{name}={value!r:.40}, not {task.options[name]!r}")
    if differences:
        notes.append(f"It was trained with {'; '.join(differences)} as here. Name the options that you mean.")
    return notes


def _other_scenario_note(name: str, trained: Trained, task: Problem) -> str:
    if name in task.scenario_format().presets:
        remedy = f"scenario={name!r} (--scenario {name})"
    else:
        remedy = "its scenario (scenario=, --scenario)"
    if trained.channel is not None:
        remedy += f", or allow_import=True (--allow-import) to import its channel {trained.channel!r:.80}"

    scored_on = repr(task.scenario.name)
    if name == task.scenario.name:
        scored_on = f"another {scored_on}"
    return (
        f"It was trained on scenario {name!r:.80}, and is scored on {scored_on}. To score it where it was trained, "
        f"pass {remedy}. Naming the scenario that you mean silences this."
    )


def _other_scenario_name(trained: Trained, task: Problem) -> str:
    """Return the name of the scenario that a policy was trained on, or "" if that is the task's scenario."""
    scenario_format = task.scenario_format()
    recorded = trained.options.get("scenario", default_scenario(type(task)))
    recorded_name = str(recorded.get("name", "custom") if isinstance(recorded, Mapping) else recorded)

    # A stored file may come from anyone, so no other file that it names is opened.
    is_self_contained = isinstance(recorded, Mapping) and "extends" not in recorded
    try:
        if not (trained.source is None or recorded in scenario_format.presets or is_self_contained):
            return recorded_name
        scenario = scenario_format.load(recorded)
        is_same = _comparable_content(scenario) == _comparable_content(task.scenario)
    except (ValueError, OSError, RuntimeError):
        return recorded_name
    return "" if is_same else scenario.name


def _comparable_content(scenario: Any) -> dict[str, object]:
    """Return a scenario's settings without its name. Trace files may have moved, so only their names are kept."""
    file_names = [Path(path).name for path in scenario.trace_paths]
    return scenario.with_trace_paths(file_names).to_dict() | {"name": None}
