"""An agent trained by RL Zoo, scored from its files, against a plain loop through RL Zoo's own loader."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from pytest import approx
from typer.testing import CliRunner

from mec_gym import ScoreWarning, evaluate
from mec_gym.cli.main import app
from tests.plain_loop import plain_score

zoo = pytest.importorskip("rl_zoo3.utils")
RUN = Path("logs/ppo/MecOffload-v0_1")
CONFIG = """
MecOffload-v0:
  policy: MlpPolicy
  n_envs: 8
  n_timesteps: 4096
  n_steps: 64
  n_epochs: 4
  batch_size: 256
  learning_rate: 0.003
  gamma: 0.0
  normalize: true
"""
WRAPPED = """
  frame_stack: 2
  env_wrapper:
    - gymnasium.wrappers.RescaleAction: {min_action: 0.0, max_action: 1.0}
    - rl_zoo3.wrappers.FrameSkip: {skip: 2}
    - rl_zoo3.wrappers.HistoryWrapper
"""


@pytest.mark.parametrize("more", ["", WRAPPED], ids=["normalised", "wrapped"])
def test_a_run_scores_its_plain_loop_value(more):
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

    Path("ppo.yml").write_text(CONFIG + more)
    command = "-m rl_zoo3.train --algo ppo --env MecOffload-v0 --gym-packages mec_gym --conf-file ppo.yml --seed 0"
    options = ["--eval-freq", "-1", "--env-kwargs", "reward:'log'", "scenario:'mobile'"]
    done = subprocess.run([sys.executable, *command.split(), *options], capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    settings, folder = zoo.get_saved_hyperparams(str(RUN / "MecOffload-v0"))
    model = PPO.load(path := RUN / "MecOffload-v0.zip")

    def wrap(env):
        env = (zoo.get_wrapper_class(settings) or (lambda env: env))(env)
        envs = VecNormalize.load(f"{folder}/vecnormalize.pkl", DummyVecEnv([lambda: env]))
        envs.training = False
        return VecFrameStack(envs, settings["frame_stack"]) if more else envs

    expected = plain_score(lambda seen: model.predict(seen, deterministic=True)[0], wrap, scenario="mobile")
    assert evaluate(path, episodes=3, allow_pickle=True, scenario="mobile").score == approx(expected, rel=1e-5)
    assert evaluate(path, episodes=3, allow_pickle=True, scenario="mobile", vecnormalize=False).score != approx(
        expected
    )
    printed = CliRunner().invoke(app, f"evaluate {RUN} --allow-pickle --episodes 3 --json", catch_exceptions=False)
    assert json.loads(printed.stdout)["reports"][0]["score"] == approx(expected, rel=1e-5)
    with pytest.warns(ScoreWarning, match="trained on scenario 'mobile'"):
        evaluate(path, episodes=1, allow_pickle=True)
    Path(folder, "vecnormalize.pkl").unlink()
    with pytest.raises(FileNotFoundError, match=r"vecnormalize\.pkl is missing"):
        evaluate(path, allow_pickle=True)
