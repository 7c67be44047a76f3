"""Train every shipped agent from the sweep files here, and copy the policies into place.

Seed 0 goes into the package whatever it scores, so no seed is picked for luck. Finished runs are skipped.

Usage: python -m train.ship [SWEEP_FILE...] [--workers N]
"""

import argparse
import sys
from pathlib import Path

from baselines.leaderboard import OTHER_SEEDS
from mec_gym.policies import Network
from mec_gym.policies.catalogue import POLICY_FILE
from mec_gym.tasks import entry_of
from mec_gym.training import sweep

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("files", nargs="*", type=Path, default=sorted(Path(__file__).parent.glob("sweeps/*.toml")))
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    for file in arguments.files:
        for run in sweep(file, Path("runs") / file.stem, workers=arguments.workers, progress=True):
            if run["error"]:
                sys.exit(f"{run['folder']}: {run['error']}")
            network = Network.load(Path(run["folder"]) / POLICY_FILE)
            name = f"{network.about['interface']}/{run['algorithm']}"
            weights = entry_of(network.about["settings"]["env_id"]).folder / "weights"
            network.save(OTHER_SEEDS / f"{name}-seed-{run['seed']}.npz" if run["seed"] else weights / f"{name}.npz")
            print(f"{run['folder']}: validation score {run['validation_score']:.4f}")
