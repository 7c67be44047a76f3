"""A user's type checker must catch slips in the use of the public names, and pass what is right."""

import re
from pathlib import Path

import mypy.api

from baselines.docs_tables.publishing import ROOT

PROGRAM = """
import mec_gym as m
from mec_gym.support.checks import Array

block = m.Block(task_bits=1e5, duration_s=[0.1], gain_user_helper=1e-9, gain_user_ap=1e-9, gain_helper_ap=1e-9)
solution = m.solve(block, m.System(bandwidth_hz=2e6))
print(solution.energy_j * 2, solution.allocation.slots_s, m.execute(solution.allocation, block).late_bits)
print(solution.energy)  # wrong
print(solution.allocation.slots)  # wrong
print(block.task_bit)  # wrong
m.System(bandwith_hz=2e6)  # wrong
report = m.evaluate(lambda observation: observation, "MecOffload-v0", episodes=2, scenario="paper")
print(report.score + 1, report.losses["gain"][0]["share"])
print(report.scor)  # wrong
print(report.score_low + 1)  # wrong
print(report.losses["gain"][0]["shares"])  # wrong
m.evaluate("ppo", episodes="2")  # wrong
m.evaluate(3)  # wrong
print(m.benchmark().boards[0]["rows"][0]["score"])
print(m.benchmark().boards[0]["rows"][0]["scores"])  # wrong
print(m.load_scenario("paper").geometry.ap_distance_m)
print(m.load_scenario("paper").geometry.ap_distance)  # wrong
print(m.compare("ppo", "local").diference)  # wrong
print(m.solve_cell(block).lower_bound)  # wrong


class BatteryState(m.State):
    battery_j = m.Field()


class BatteryTask(m.PhysicalUnits, m.Task):
    def observe(self, state: BatteryState) -> Array:
        return state.battery_j

    def transition(self, state: BatteryState, costs: m.Costs, following: BatteryState) -> None:
        following.battery_j = state.battery_j - costs.energy_j

    def context(self, state: BatteryState) -> dict[str, Array]:
        return {"battery_j": state.battery}  # wrong

    def outage(self, inputs: BatteryState) -> str:  # wrong
        return "none"


class BatteryProblem(m.Problem):
    def rewards(self, state: BatteryState, quantities: m.Costs) -> Array:
        return state.battery_j - quantities.value
"""


def test_mypy_faults_just_the_wrong_lines(monkeypatch):
    Path("program.py").write_text(PROGRAM)
    # Only our own types matter here, and reading those of the large libraries takes a minute.
    skipped = "numba,cvxpy,scipy,pandas,matplotlib,torch,stable_baselines3,sb3_contrib,rich,typer,PIL,h5py,pyarrow,"
    skipped += "openpyxl,minari,jinja2,pettingzoo,charset_normalizer,filelock,distributed,dask,moviepy,pygame"
    patterns = ",".join(f"{name}.*" for name in skipped.split(","))
    Path("mypy.ini").write_text(f"[mypy]\nfollow_imports = silent\n[mypy-{patterns}]\nfollow_imports = skip\n")
    monkeypatch.setenv("MYPYPATH", str(ROOT))
    found = mypy.api.run(["program.py"])[0]
    wrong = {number for number, line in enumerate(PROGRAM.split("\n"), 1) if line.endswith("# wrong")}
    assert {int(number) for number in re.findall(r"^program.py:(\d+): error", found, re.MULTILINE)} == wrong, found
