"""A task written outside the package, from the docs' page."""

import json
import re
import runpy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx
from scipy.optimize import minimize

import mec_gym
from mec_gym import ScoreWarning, check_task, evaluate, register

PAGE = (Path(__file__).parents[2] / "docs" / "three-node-task.md").read_text(encoding="utf-8")
MODULE = re.search(r"```python\n(# circuit.py.*?)```", PAGE, re.DOTALL)[1]
SHORT = {"episode_blocks": 3}


@pytest.fixture
def circuit():
    Path("circuit.py").write_text(MODULE)
    return runpy.run_path("circuit.py")["Circuit"]


def test_a_task_has_few_methods_and_the_example_needs_only_public_names():
    methods = [name for name, value in vars(mec_gym.Task).items() if hasattr(value, "__code__")]
    public_methods = [name for name in methods if not name.startswith("_")]
    assert len(public_methods) <= 15
    assert {*re.findall(r"mec_gym\.(\w+)", MODULE)} <= {*mec_gym.__all__}


def test_its_costs_and_its_optimum_match_a_hand_calculation(circuit):
    def cost_j(shares):
        sent_bits, slot_s = 1e5 * shares[0], 0.1 * shares[1]
        return 1e-27 * (1e3 * (1e5 - sent_bits)) ** 3 / 0.1**2 + slot_s * (
            (2 ** (sent_bits / slot_s / 1e6) - 1) / 0.64 + 0.5
        )

    report = evaluate(lambda _: [0, 0], "Circuit-v0", 1, scenario="paper", **SHORT)
    least_j = minimize(cost_j, [0.3, 0.3], method="Nelder-Mead", options={"fatol": 1e-12}).fun
    assert (report.cost_j, report.oracle_cost_j) == approx((cost_j([0.5, 0.5]), least_j), rel=1e-5)
    envs, env = (
        gym.make_vec("Circuit-v0", 2, scenario="paper"),
        mec_gym.ScoredEnv("Circuit-v0", 1, scenario="paper", **SHORT),
    )
    envs.reset(seed=0), env.reset()
    assert envs.step(np.zeros((2, 2)))[1] == approx([-report.cost_j] * 2)
    while not env.finished:
        env.step(np.zeros(2))
    assert env.report("<lambda>") == report and env.record().cost_j.mean() == approx(report.cost_j)
    assert evaluate("oracle", "Circuit-v0", 1, **SHORT).score == approx(1, abs=1e-5)


def test_the_commands_find_it_by_its_module_or_by_an_entry_point(python):
    Path("circuit.py").write_text(MODULE)
    run = """
import sys
from mec_gym.cli.main import main
from mec_gym.cli import scoring
from mec_gym.training import runs
runs._VALIDATION_BLOCKS = scoring._DEFAULT_BLOCKS = 30
for line in {}:
    sys.argv = ["mec-gym", *line.split()]
    try:
        main()
    except SystemExit as stop:
        assert not stop.code, stop.code
    print("\\f")
"""
    where = "--env circuit:Circuit-v0 --circuit-power-w 0.2 --episode-blocks 3"
    first = [f"evaluate {where} --episodes 1 --json", f"render local {where} --frames 1 --out a.png"]
    scores = python(run.format(first)).stdout.split("\f")[0]
    assert [report["policy"] for report in json.loads(scores)["reports"]] == ["oracle", "local", "random"]
    (about := Path("circuit-1.dist-info")).mkdir()
    (about / "METADATA").write_text("Name: circuit\nVersion: 1\n")
    (about / "entry_points.txt").write_text("[mec_gym.tasks]\nCircuit-v0 = circuit\n")
    train = (
        "train ppo --env Circuit-v0 --circuit-power-w 0.2 --episode-blocks 3 --steps 64 --set checkpoints=1 --out run"
    )
    python(run.format([train, "benchmark run --episodes 1 --episode-blocks 3"]))
    assert json.loads(Path("run/run.json").read_text())["settings"]["options"]["circuit_power_w"] == 0.2
    assert "Circuit-v0" in Path("leaderboard/leaderboard.md").read_text()


def test_an_agent_that_beats_the_oracle_brings_a_note(circuit):
    class Lazy(circuit):
        env_id = "Lazy-v0"

        def optimal_allocation(self, state):
            return self.allocate(state, np.full((len(state), 2), -1.0))

    register(Lazy)
    with pytest.warns(ScoreWarning, match="beats the task's reference"):
        assert evaluate(lambda _: [-0.5, -0.3], "Lazy-v0", 1, scenario="paper", **SHORT).score > 1
    with pytest.raises(AssertionError, match="random search beats the oracle"):
        check_task("Lazy-v0", **SHORT)


def unseeded(task, rngs, first=None):
    return mec_gym.Task.draw(task, [np.random.default_rng() for _ in rngs], first)


def writing(task, state, actions):
    state.task_bits = state.task_bits / 2
    return mec_gym.Task.play(task, state, actions)


def undercharging(task, state, allocation):
    costs = mec_gym.Task.costs(task, state, allocation)
    costs.energy_j += 100
    return costs


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"draw": unseeded}, "its own generator"),
        ({"play": writing}, "changes the state"),
        ({"costs": undercharging}, "less than energy_j"),
        ({"observe": lambda task, state: state.table[:, :4]}, "not in observation_space"),
        ({"play": lambda task, state, actions: mec_gym.Task.play(task, state, actions[::-1])}, "each step alone"),
    ],
)
def test_the_checks_name_a_mistake(circuit, mistake, message):
    register(type("Faulty", (circuit,), {"env_id": "Faulty-v0", **mistake}))
    with pytest.raises(AssertionError, match=message):
        check_task("Faulty-v0", **SHORT)


def test_a_task_may_carry_a_field_of_its_own_from_step_to_step():
    class Backlog(mec_gym.State):
        waited_bits = mec_gym.Field()

    class Postponing(mec_gym.Task):
        env_id, horizon, state_type, action_space = "Postponing-v0", "infinite", Backlog, gym.spaces.Discrete(2)

        def allocate(self, state, actions):
            bits = np.outer(state.task_bits * actions, [1, 0, 0])
            return mec_gym.Allocation(slots_s=[0, 0, 0], bits=bits, powers_w=[0, 0, 0])

        def optimal_allocation(self, state):
            return self.allocate(state, np.ones(len(state)))

        def transition(self, state, costs, following):
            following.waited_bits = costs.late_bits
            following.task_bits += following.waited_bits

    register(Postponing)
    check_task("Postponing-v0", scenario="paper", **SHORT)
    table = mec_gym.record(lambda _: 0, "Postponing-v0", 1, scenario="paper", **SHORT)
    assert table.task_bits.tolist() == [1e5, 2e5, 3e5] and table.oracle_cost_j.tolist() == approx([0.1] * 3)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({}, "its own env_id"),
        ({"env_id": "MecOffload-v0"}, "is taken"),
        ({"env_id": "CartPole-v1"}, "is taken"),
        ({"env_id": "Wide-v0", "action_space": gym.spaces.Box(0, 2, (2,))}, r"must be Box\(-1, 1"),
        ({"env_id": "Wide-v0", "horizon": "finit"}, "Did you mean 'finite'"),
    ],
)
def test_mistakes_are_named(circuit, members, message):
    with pytest.raises((TypeError, ValueError), match=message):
        register(type("Wrong", (circuit,), members))
        gym.make("Wide-v0")
