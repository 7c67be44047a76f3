"""Adding a task takes one folder and one line."""

import json
from pathlib import Path

from pytest import approx

from mec_gym import System

HERE = Path(__file__).parent
CODE = f"""
import sys
sys.path.insert(0, {str(HERE)!r})
import gymnasium as gym, pytest, toy
from mec_gym.tasks import register

register(toy.ENTRY)

from mec_gym.cli.main import app
where = "--env MecToy-v0 --scenario paper"
for command in (
    f"evaluate half {{where}} --episodes 1 --top-share 0.5 --late-price 1e-6 --json",
    f"benchmark {{where}} --out board",
    f"train ppo {{where}} --steps 4096 --out run",
):
    app(command.split(), standalone_mode=False)
    print("\\f")
envs = gym.make_vec("MecToy-v0", 3, scenario="paper", late_price=1e-6)
envs.reset(seed=0)
print(envs.step([[-1], [-1], [-1]])[1].tolist(), "\\f")
sys.exit(pytest.main([{str(HERE / "test_invariants.py")!r}, "-q", "-k", "Toy", "-p", "no:cacheprovider"]))
"""


def test_a_toy_task_gets_environments_scores_commands_and_the_invariants(python):
    assert len((HERE / "toy" / "__init__.py").read_text().splitlines()) < 100
    report, board, run, rewards, invariants = python(CODE).stdout.split("\f")
    system, task_bits = System(), 1e5

    def cost_j(bits):
        return system.user_capacitance * (system.user_cycles_per_bit * bits) ** 3 / 0.1**2 + 1e-6 * (task_bits - bits)

    assert json.loads(report)["reports"][0]["cost_j"] == approx(cost_j(task_bits / 4))
    assert "half" in board and Path("board/leaderboard.html").exists()
    assert "oracle" in run and Path("run/policy.npz").exists()
    assert json.loads(rewards) == approx([-cost_j(0)] * 3)
    assert int(invariants.split(" passed")[0].split()[-1]) > 20
