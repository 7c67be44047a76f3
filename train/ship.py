"""Train every shipped agent from the sweep files in `sweeps/`, and copy the policies to where they are published.

Seed 0 goes into the package whatever it scores, so that no seed is picked for its luck. Finished runs are not repeated.

Usage: python -m train.ship [SWEEP_FILE...] [--workers N]
"""

import argparse
import sys
from pathlib import Path

from baselines.docs_tables.leaderboard import OTHER_SEEDS
from mec_gym.policies import Network
from mec_gym.policies.stored import POLICY_FILE
from mec_gym.tasks import entry_of
from mec_gym.training import sweep

SWEEPS_FOLDER = Path(__file__).with_name("sweeps")


def destination(network: Network, algorithm: str, seed: int) -> Path:
    """Return where a trained policy is published: in the package for seed 0, and in `baselines/agents` otherwise."""
    interface = network.about["interface"]
    if seed != 0:
        return OTHER_SEEDS / interface / f"{algorithm}-seed-{seed}.npz"

    task_folder = entry_of(network.about["settings"]["env_id"]).folder
    return task_folder / "weights" / interface / f"{algorithm}.npz"


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("files", nargs="*", type=Path, default=sorted(SWEEPS_FOLDER.glob("*.toml")))
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()

    for sweep_file in arguments.files:
        runs = sweep(sweep_file, Path("runs") / sweep_file.stem, workers=arguments.workers, progress=True)
        for run in runs:
            if run["error"]:
                sys.exit(f"{run['folder']}: {run['error']}")
            network = Network.load(Path(run["folder"]) / POLICY_FILE)
            network.save(destination(network, run["algorithm"], run["seed"]))
            print(f"{run['folder']}: validation score {run['validation_score']:.4f}")


if __name__ == "__main__":
    main()
