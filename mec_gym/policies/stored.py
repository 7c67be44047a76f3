"""What a stored result says of its own training, and how far that is trusted."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from mec_gym.core import Problem
from mec_gym.support.files import PathLike, read_json
from mec_gym.support.records import check_shape, parse_json
from mec_gym.tasks import TASKS
from mec_gym.tasks.registry import load_installed_tasks

POLICY_FILE, RUN_FILE, RUN_VERSION = "policy.npz", "run.json", 1


@dataclass(frozen=True)
class Trained:
    """Where a policy was trained.

    Attributes:
        options: as recorded. Build an environment only from what `usable` returns.
        source: the file that recorded them; None where the user has vouched for them.
        unfinished: how far the run got, if it did not finish.
    """

    env_id: str
    interface: str
    options: Mapping[str, object]
    source: Path | None = None
    unfinished: str = ""

    @classmethod
    def on(cls, task: Problem) -> "Trained":
        return cls(task.env_id, task.interface, {**task.options, "scenario": task.scenario})

    @classmethod
    def read(cls, about: Mapping[str, object], path: Path) -> "Trained | None":
        """From the `about` of the policy file at `path`."""
        if not about.get("settings"):
            return None
        record = parse_json(json.dumps(about), path)
        check_shape(record, {"settings": {"env_id": str, "options": dict}})
        settings, unfinished = record["settings"], ""
        if record.get("curve") and "recipe" in settings:
            check_shape(record, {"curve": [{"steps": int}], "settings": {"recipe": {"steps": int}}})
            done, planned = record["curve"][-1]["steps"], settings["recipe"]["steps"]
            run = path.with_name(RUN_FILE)
            is_run = path.name == POLICY_FILE and run.is_file()
            if done < planned or (is_run and not read_json(run, RUN_VERSION).get("finished")):
                unfinished = f"{done:,} of {planned:,} steps"
        return cls(settings["env_id"], record["interface"], settings["options"], path, unfinished)

    def usable(self, allow_import: bool, scenario: bool = True) -> tuple[str, dict[str, object]]:
        """The id and options. Without `scenario`, they lack it and its late price."""
        left_out = () if scenario else ("scenario", "late_price")
        options = {name: value for name, value in self.options.items() if name not in left_out}
        if self.source is None:
            return self.env_id, options
        return trusted(self.env_id, options, self.source, allow_import)

    @property
    def channel(self) -> object:
        scenario = self.options.get("scenario")
        return scenario.get("channel") if self.source and isinstance(scenario, Mapping) else None


def trusted(
    env_id: object, options: Mapping[str, object], source: PathLike, allow_import: bool = False
) -> tuple[str, dict[str, object]]:
    """The id and options that the file `source` recorded, made safe to build an environment from.

    Everything stored goes through here first. Without `allow_import`, the result imports nothing.
    """
    # Gymnasium imports the module of an id such as "module:Name-v0".
    if str(env_id).removeprefix("mec_gym:") not in TASKS:
        load_installed_tasks()
    if not isinstance(env_id, str) or env_id.removeprefix("mec_gym:") not in TASKS:
        raise ValueError(
            f"{source} records the environment {env_id!r:.80}, which is none of {', '.join(TASKS)}. "
            "For a task of your own, import its module first (--env module:Id)."
        )
    options = dict(options)
    if "scenario" in options:
        scenario_format = TASKS[env_id.removeprefix("mec_gym:")].task.scenario_format()
        options["scenario"] = scenario_format.trusted(options["scenario"], Path(source), allow_import)
    return env_id.removeprefix("mec_gym:"), options
