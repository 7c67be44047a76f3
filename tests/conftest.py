import gc
import os
import subprocess
import sys

import gymnasium as gym
import pytest

from mec_gym.tasks import TASKS
from mec_gym.three_node import amounts


def pytest_configure():
    # With torch and numba loaded, each garbage collection is slow, so the tests do fewer of them.
    gc.set_threshold(100_000, 20, 20)
    # The tests come back to more problems than a user's program does, and each value table takes a while to build.
    amounts._CACHE_SIZE = 500


def pytest_collection_finish():
    gc.freeze()  # The imported libraries' objects stay to the end, so no collection needs to visit them.


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    """Nothing a test writes lands in the repository, and no window opens."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")


@pytest.fixture(autouse=True)
def _registrations_end_with_the_test():
    tasks, ids = {*TASKS}, {*gym.registry}
    yield
    for env_id in TASKS.keys() - tasks:
        del TASKS[env_id]
    for env_id in gym.registry.keys() - ids:
        del gym.registry[env_id]


@pytest.fixture
def python():
    """Run code in a fresh interpreter. It must succeed."""

    def run(code, **variables):
        done = subprocess.run(
            [sys.executable, "-c", code], env=os.environ | variables, capture_output=True, text=True, timeout=240
        )
        assert done.returncode == 0, done.stderr
        return done

    return run
