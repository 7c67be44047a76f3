"""Compute and draw the paper's Figures 3 and 4, and two more figures, for any scenario."""

from collections.abc import Callable, Collection
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from mec_gym.model import Block
from mec_gym.model.block import GAINS
from mec_gym.plots.axis_labels import axis_for
from mec_gym.plots.column_figure import Line, column_figure, save_pictures
from mec_gym.plots.curves import curve_files
from mec_gym.scenarios import BlockSource, Scenario, load_scenario
from mec_gym.solvers import capacity, solve
from mec_gym.solvers.solution import SCHEME_NODES
from mec_gym.support.checks import Array
from mec_gym.support.files import refuse_existing, write_csv, write_json

_Point = TypeVar("_Point")

FIGURES_VERSION = 1
CHANNEL_DRAWS = 2000
# Only one block in this many is used, because neighbouring blocks may have correlated channels.
_BLOCKS_PER_DRAW = 100

# The paper's Figure 3 fixes the task size and varies the block length, and its Figure 4 does the reverse.
FIGURE_3_BITS = 2e4
FIGURE_4_S = 0.1
_SHORTEST_BLOCK_S = 0.01
_LONGEST_BLOCK_S = 0.1
_HELPER_FIGURE_BITS = 1e5
# The helper takes each position between the user and the AP, in this many steps.
_HELPER_STEPS = 25

# `axis_for` knows these quantities by other keys than the CSV files do.
_AXIS_KEYS = {"task_bits": "bits", "j": "energy_j", "bits": "capacity_bits"}


class SchemeCurves(NamedTuple):
    """The numbers of one figure.

    Attributes:
        x_name: the CSV file's name for `x`.
        unit: "j" for energy and "bits" for capacity. It ends the name of each scheme's column.
        y: each scheme's mean over the channels at each `x`. It is infinite if the scheme cannot finish on one of them.
    """

    title: str
    x_name: str
    unit: str
    x: Array
    y: dict[str, Array]


class SchemeComparison:
    """Compare the offloading schemes on a fixed sample of a scenario's channels, or on its one constant channel."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        blocks = BlockSource(scenario).sample(CHANNEL_DRAWS * _BLOCKS_PER_DRAW, seed=0)
        gains = blocks[::_BLOCKS_PER_DRAW, GAINS]
        is_constant = (gains == gains[0]).all()
        self._gains = gains[:1] if is_constant else gains

    def energy_j(self, scheme: str, bits: float, duration_s: float) -> float:
        """Return the scheme's least energy, averaged over the channels."""
        solution = solve(self._blocks(bits, duration_s), self.scenario.system, scheme)
        return float(np.mean(solution.energy_j))

    def capacity_bits(self, scheme: str, duration_s: float) -> float:
        """Return the most bits that the scheme can finish in a block, averaged over the channels."""
        capacities_bits = capacity(self._blocks(0, duration_s), self.scenario.system, scheme)
        return float(np.mean(capacities_bits))

    def figures(self) -> dict[str, SchemeCurves]:
        """Return each figure's numbers. A trace or channel function has no helper position, and so no figure of it."""
        durations_s = np.linspace(_SHORTEST_BLOCK_S, _LONGEST_BLOCK_S, 19).round(6)
        sizes_bits = np.linspace(1e4, 2e5, 20)

        by_duration = _by_scheme(lambda scheme, time_s: self.energy_j(scheme, FIGURE_3_BITS, time_s), durations_s)
        by_size = _by_scheme(lambda scheme, bits: self.energy_j(scheme, bits, FIGURE_4_S), sizes_bits)
        capacities = _by_scheme(self.capacity_bits, durations_s)

        figures = {
            "figure3": SchemeCurves("Figure 3: L = 0.02 Mbit", "duration_s", "j", durations_s, by_duration),
            "figure4": SchemeCurves("Figure 4: T = 0.1 s", "task_bits", "j", sizes_bits, by_size),
            "capacity": SchemeCurves("The most bits a block can finish", "duration_s", "bits", durations_s, capacities),
        }
        if self.scenario.generated:
            figures["helper_position"] = self._energy_by_helper_position()
        return figures

    def _energy_by_helper_position(self) -> SchemeCurves:
        distances_m = np.arange(1, _HELPER_STEPS) * self.scenario.geometry.ap_distance_m / _HELPER_STEPS
        comparisons = []
        for distance_m in distances_m.tolist():
            geometry = {"helper_distance_m": distance_m, "helper_speed_mps": 0}
            scenario = load_scenario({"extends": self.scenario, "geometry": geometry})
            comparisons.append(SchemeComparison(scenario))

        def energy_j(scheme: str, comparison: SchemeComparison) -> float:
            return comparison.energy_j(scheme, _HELPER_FIGURE_BITS, FIGURE_4_S)

        energies_j = _by_scheme(energy_j, comparisons)
        return SchemeCurves("L = 0.1 Mbit, T = 0.1 s", "helper_distance_m", "j", distances_m, energies_j)

    def findings(self) -> dict[str, float | None]:
        """Return the numbers behind the paper's two quantitative claims, or None where there is no such number."""
        local_j = self.energy_j("local", 6e4, FIGURE_4_S)
        joint_j = self.energy_j("joint", 6e4, FIGURE_4_S)
        return {
            "communication_wins_below_s": self._crossing_duration_s(),
            "local_over_joint_at_60_kbit": local_j / joint_j if np.isfinite(local_j) else None,
        }

    def _crossing_duration_s(self) -> float | None:
        """Find by Brent's method the block length in Figure 3 at which both kinds of cooperation cost the same.

        Return None unless communication cooperation wins in the shortest block and loses in the longest.
        """
        from scipy.optimize import brentq

        def communication_saving_j(duration_s: float) -> float:
            computation_j = self.energy_j("computation", FIGURE_3_BITS, duration_s)
            communication_j = self.energy_j("communication", FIGURE_3_BITS, duration_s)
            return computation_j - communication_j

        wins_when_short = 0 < communication_saving_j(_SHORTEST_BLOCK_S) < np.inf
        loses_when_long = communication_saving_j(_LONGEST_BLOCK_S) < 0
        if wins_when_short and loses_when_long:
            return brentq(communication_saving_j, _SHORTEST_BLOCK_S, _LONGEST_BLOCK_S)
        return None

    def _blocks(self, bits: float, duration_s: float) -> Block:
        """Return a block with this task for each of the channels."""
        tasks = np.full((len(self._gains), 2), (bits, duration_s))
        return Block.from_table(np.column_stack([tasks, self._gains]))


def _by_scheme(value_at: Callable[[str, _Point], float], points: Collection[_Point]) -> dict[str, Array]:
    """Return `value_at(scheme, point)` at every point, for each scheme."""
    values = {}
    for scheme in SCHEME_NODES:
        values[scheme] = np.array([value_at(scheme, point) for point in points])
    return values


def write_figures(scenario: Scenario, folder: Path, overwrite: bool = False) -> dict[str, float | None]:
    """Write each figure as PNG, PDF and CSV, and `findings.json`. Return the findings."""
    if not scenario.system.has_helper:
        raise ValueError(
            f"The paper's figures compare ways to use a helper, and scenario {scenario.name!r} has has_helper = false. "
            "To draw its energy against any key, use `mec-gym curve`."
        )

    # Existing files are refused before the slow computation starts.
    names = ["figure3", "figure4", "capacity"]
    if scenario.generated:
        names.append("helper_position")
    files = {name: curve_files(folder / f"{name}.csv") for name in names}
    findings_path = folder / "findings.json"
    all_paths = []
    for paths in files.values():
        all_paths += paths
    all_paths.append(findings_path)
    refuse_existing(all_paths, overwrite)

    comparison = SchemeComparison(scenario)
    figures = comparison.figures()
    findings = comparison.findings()
    for name, curves in figures.items():
        _write_figure(curves, files[name])
    write_json(findings_path, {"version": FIGURES_VERSION, **findings, "scenario": scenario.to_dict()})
    return findings


def _write_figure(curves: SchemeCurves, files: list[Path]) -> None:
    """Write the numbers to the first of `files` as CSV, and the figure to the others."""
    csv_path, *picture_paths = files
    columns = list(curves.y.values())

    # A logarithmic axis needs a finite value, and if the joint scheme has none then no scheme has.
    is_log = curves.unit == "j" and bool(np.isfinite(curves.y["joint"]).any())
    x_axis = axis_for(_AXIS_KEYS.get(curves.x_name, curves.x_name), curves.x)
    y_axis = axis_for(_AXIS_KEYS[curves.unit], np.hstack(columns), is_log)
    lines = {scheme: Line(curves.x, values) for scheme, values in curves.y.items()}
    figure = column_figure(x_axis, y_axis, lines, curves.title)
    save_pictures(figure, picture_paths)

    header = [curves.x_name] + [f"{scheme}_{curves.unit}" for scheme in curves.y]
    rows = np.column_stack([curves.x, *columns]).tolist()
    write_csv(csv_path, header, rows, FIGURES_VERSION)
