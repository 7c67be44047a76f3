"""What a stored policy records about its own training, and how far that record is trusted."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from mec_gym.core import Problem
from mec_gym.support.files import PathLike, read_json
from mec_gym.support.records import Record, check_shape, parse_json
from mec_gym.tasks import TASKS
from mec_gym.tasks.registry import load_installed_tasks

POLICY_FILE = "policy.npz"
RUN_FILE = "run.json"
RUN_VERSION = 1


@dataclass(frozen=True)
class Trained:
    """Where a policy was trained.

    Attributes:
        options: the environment's options as they were recorded. A file may come from anyone, so build an environment
            only from what `usable` returns.
        source: the file that recorded them. It is None where they come from the user's own objects.
        unfinished: how far the run got, as text, if it did not finish.
    """

    env_id: str
    interface: str
    options: Mapping[str, object]
    source: Path | None = None
    unfinished: str = ""

    @classmethod
    def on(cls, task: Problem) -> "Trained":
        """Make the record of a policy that was trained on `task`."""
        return cls(task.env_id, task.interface, task.options | {"scenario": task.scenario})

    @classmethod
    def read(cls, about: Mapping[str, object], path: Path) -> "Trained | None":
        """Read the record from the `about` entry of the policy file at `path`, if it has one."""
        if not about.get("settings"):
            return None
        record = parse_json(json.dumps(about), path)
        check_shape(record, {"settings": {"env_id": str, "options": dict}})
        settings = record["settings"]
        unfinished = _progress_if_unfinished(record, path)
        return cls(settings["env_id"], record["interface"], settings["options"], path, unfinished)

    def usable(self, allow_import: bool, scenario: bool = True) -> tuple[str, dict[str, object]]:
        """Return the id and options, checked. If `scenario` is false, the scenario and its late price are left out."""
        options = dict(self.options)
        if not scenario:
            options.pop("scenario", None)
            options.pop("late_price", None)
        if self.source is None:
            return self.env_id, options
        return checked_stored_options(self.env_id, options, self.source, allow_import)

    @property
    def channel(self) -> object:
        """The channel function that a stored scenario names, which would have to be imported. None if there is none."""
        scenario = self.options.get("scenario")
        if self.source is None or not isinstance(scenario, Mapping):
            return None
        return scenario.get("channel")


def _progress_if_unfinished(record: Record, path: Path) -> str:
    if not record.get("curve") or "recipe" not in record["settings"]:
        return ""
    check_shape(record, {"curve": [{"steps": int}], "settings": {"recipe": {"steps": int}}})
    done_steps = record["curve"][-1]["steps"]
    planned_steps = record["settings"]["recipe"]["steps"]

    is_finished = done_steps >= planned_steps
    run_file = path.with_name(RUN_FILE)
    if is_finished and path.name == POLICY_FILE and run_file.is_file():
        is_finished = bool(read_json(run_file, RUN_VERSION).get("finished"))
    if is_finished:
        return ""
    return f"{done_steps:,} of {planned_steps:,} steps"


def checked_stored_options(
    env_id: object, options: Mapping[str, object], source: PathLike, allow_import: bool = False
) -> tuple[str, dict[str, object]]:
    """Check the id and options that the file `source` recorded, so that an environment can safely be built from them.

    Every stored id passes through here first. Without `allow_import`, building the environment imports no module.
    """
    # Gymnasium would import the module of an id such as "module:Name-v0", so only known tasks are accepted.
    task_id = str(env_id).removeprefix("mec_gym:")
    if task_id not in TASKS:
        load_installed_tasks()
    if not isinstance(env_id, str) or task_id not in TASKS:
        raise ValueError(
            f"{source} records the environment {env_id!r:.80}, which is none of {', '.join(TASKS)}. "
            "For a task of your own, import its module first (--env module:Id)."
        )
    options = dict(options)
    if "scenario" in options:
        scenario_format = TASKS[task_id].task.scenario_format()
        options["scenario"] = scenario_format.trusted(options["scenario"], Path(source), allow_import)
    return task_id, options
