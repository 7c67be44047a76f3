import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster

from baselines.docs_tables.publishing import ROOT
from mec_gym.training import sweep
from mec_gym.training.sweep_file import read_jobs

RECIPE = '\nalgorithms = ["imitation"]\nsteps = 2000\n[recipe.imitation]\nhidden = [8]\ncheckpoints = 1\n'


def statuses(rows):
    return [row["status"] for row in rows]


def test_a_failed_run_loses_no_other_and_a_rerun_skips_the_finished():
    # This channel function passes the file's checks, and raises once it is called.
    Path("sweep.toml").write_text('scenarios = [{name = "bad", channel = "math:sqrt"}, "paper"]' + RECIPE)
    rows = sweep("sweep.toml", "out", workers=2)
    assert statuses(rows) == ["failed", "done"]
    assert "sqrt" in rows[0]["error"]
    Path("sweep.toml").write_text('scenarios = ["paper"]' + RECIPE)
    (again,) = sweep("sweep.toml", "out")
    assert again == rows[1] | {"status": "skipped"}
    assert "imitation,paper,0,skipped" in Path("out/summary.csv").read_text()


def test_a_dask_sweep_survives_a_killed_worker():
    np.save("gains.npy", np.random.default_rng(0).exponential(1e-10, (300, 3)))
    Path("sweep.toml").write_text('seeds = [0, 1]\nscenarios = ["paper", {trace = {path = "gains.npy"}}]' + RECIPE)
    with ExitStack() as stack:
        local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
        address = stack.enter_context(LocalCluster(n_workers=0, **local)).scheduler_address
        client, workers = stack.enter_context(Client(address, set_as_default=False)), {}
        for name in ("first", "second"):
            Path(name).mkdir()
            flags = f"{address} --name {name} --host 127.0.0.1 --nthreads 1 --no-nanny --no-dashboard"
            command = [sys.executable, "-m", "dask", "worker", *flags.split(), "--dashboard-address", "127.0.0.1:0"]
            workers[name] = stack.enter_context(subprocess.Popen(command, cwd=name))
            stack.callback(workers[name].kill)
        client.wait_for_workers(2, timeout=60)
        running = stack.enter_context(ThreadPoolExecutor()).submit(sweep, "sweep.toml", "out", scheduler=address)
        while not all(client.processing().values()):
            assert not running.done(), running.result()
            time.sleep(0.05)
        Path("gains.npy").unlink()  # The trace must travel with the work.
        workers["first"].kill()
        rows = running.result(timeout=200)
    assert statuses(rows) == ["done"] * 4
    assert all(Path(row["folder"], "policy.npz").exists() for row in rows)
    assert not list(Path("second").rglob("policy.npz"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed = [0]", "Did you mean 'seeds'"),
        ("seeds = [1, 1]", "would share"),
        ('env = "MecBinary-v0"', "cannot train"),
    ],
)
def test_the_whole_file_is_checked_before_any_run(text, message):
    Path("sweep.toml").write_text(text + RECIPE)
    with pytest.raises(ValueError, match=message):
        sweep("sweep.toml", "out")
    assert not Path("out").exists()


def test_the_shipped_sweeps_have_three_seeds_of_each_agent():
    jobs = [job for path in ROOT.glob("train/sweeps/*.toml") for job in read_jobs(path, Path(path.stem))]
    assert len(jobs) == 3 * len(list(ROOT.glob("mec_gym/tasks/*/weights/*/*.npz"))) > 0
