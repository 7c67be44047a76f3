"""Score every training seed of `general` on a handset, made-up systems, 200 unseen systems and measured traces.

Usage: python -m baselines.docs_tables.any_system [--arem FILE...] [--ble FILE]
"""

import argparse
from pathlib import Path

import numpy as np

from baselines.docs_tables.publishing import docs_table, publish
from baselines.docs_tables.seeds import mean_and_range_text, score_texts, seed_reports
from mec_gym import Problem, load_scenario
from mec_gym.scenarios import ScenarioLike
from mec_gym.support.formatting import format_percent
from mec_gym.support.progress import progress_bar
from mec_gym.tasks import DEFAULT_ENV, make_task

EPISODES = 300
UNSEEN_EPISODES = 20
SYSTEMS_FOLDER = Path(__file__).with_name("systems")

_AREM_TRACE_SETTINGS = {"columns": ["avg_rss12", "avg_rss13", "avg_rss23"], "unit": "db", "offset_db": -115}
# Three receivers of one beacon stand in for the three links.
_BLE_TRACE_SETTINGS = {
    "columns": ["000000000102", "000000000101", "000000000402"],
    "link_column": 1,
    "value_column": 3,
    "time_column": 0,
    "unit": "dbm",
    "transmit_dbm": 0,
}


def example_systems() -> dict[str, ScenarioLike]:
    """Return, by name, the preset `phone` and the made-up systems in the folder `systems`."""
    scenarios: dict[str, ScenarioLike] = {"phone": "phone"}
    for path in sorted(SYSTEMS_FOLDER.glob("*.toml")):
        scenarios[path.stem] = path
    return scenarios


def trace_scenarios(arem_files: list[Path], ble_file: Path | None) -> dict[str, ScenarioLike]:
    """Return a scenario for each file of measurements, under the file's name."""
    scenarios: dict[str, ScenarioLike] = {}
    for path in arem_files:
        scenarios[path.stem] = {"extends": "rayleigh", "trace": {"path": str(path), **_AREM_TRACE_SETTINGS}}
    if ble_file is not None:
        scenarios[ble_file.stem] = {"extends": "phone", "trace": {"path": str(ble_file), **_BLE_TRACE_SETTINGS}}
    return scenarios


def make_offload_task(scenario: ScenarioLike, coding: str) -> Problem:
    return make_task(DEFAULT_ENV, scenario=scenario, coding=coding, power="optimal")


def scenario_table(scenarios: dict[str, ScenarioLike]) -> str:
    """Compare `general` on each scenario with the `ppo` agent, which was trained on a single system."""
    rows = [["Scenario", "`general`", "Late", "Oracle late", "`ppo`, trained on `rayleigh`"]]
    for name, scenario in scenarios.items():
        general = seed_reports("general", make_offload_task(scenario, "relative"), EPISODES)
        ppo = seed_reports("ppo", make_offload_task(scenario, "absolute"), EPISODES)
        late_rate = float(np.mean([report.late_rate for report in general]))
        oracle_late_rate = general[0].oracle_late_rate
        rows.append(
            [
                name,
                mean_and_range_text(general),
                format_percent(late_rate),
                format_percent(oracle_late_rate),
                mean_and_range_text(ppo),
            ]
        )
    return docs_table(rows)


def unseen_table() -> str:
    """Return the distribution of each training seed's score over the systems of the preset `systems-test`."""
    test_systems = load_scenario("systems-test")
    assert test_systems.draw is not None
    system_count = test_systems.draw.systems

    scores_by_system = []
    with progress_bar("Unseen systems", system_count) as update:
        for index in range(system_count):
            task = make_offload_task(test_systems.drawn(index), "relative")
            reports = seed_reports("general", task, UNSEEN_EPISODES)
            scores_by_system.append([report.score for report in reports])
            update(index + 1)

    rows = [["Training seed", "Median", "Tenth percentile", "Least"]]
    for seed, scores in enumerate(np.transpose(scores_by_system)):
        quantiles = np.quantile(scores, [0.5, 0.1, 0])
        rows.append([str(seed), *score_texts(quantiles)])
    return docs_table(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--arem", nargs="+", type=Path, default=[], help="recordings of the UCI AReM data set")
    parser.add_argument("--ble", type=Path, help="a track of the Position Annotated BLE RSSI Dataset")
    arguments = parser.parse_args()

    traces = trace_scenarios(arguments.arem, arguments.ble)
    if traces:
        publish("docs/agents.md", "traces", scenario_table(traces))
    publish("docs/agents.md", "systems", scenario_table(example_systems()))
    publish("docs/agents.md", "unseen", unseen_table())


if __name__ == "__main__":
    main()
