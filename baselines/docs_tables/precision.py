"""Measure how closely an action in single precision can express the optimum, as the links get stronger.

Usage: python -m baselines.docs_tables.precision
"""

import math
import warnings
from typing import Any

from baselines.docs_tables.publishing import docs_table, publish
from mec_gym import System, evaluate, load_scenario

EPISODES = 100
GAINS_DB = (-120, -90, -50, -40, -20, 0)
OPTIONS_BY_LABEL: dict[str, dict[str, Any]] = {
    "Default": {},
    "Optimal powers": {"power": "optimal"},
    "Relative coding": {"coding": "relative"},
}


def scores_row(gain_db: float) -> list[str]:
    """Score the oracle on `rayleigh`, with all links scaled so that the mean user-helper gain is `gain_db`."""
    gain = 10 ** (gain_db / 10)
    scenario = load_scenario("rayleigh").to_dict()
    # The helper stands at the reference distance, so its mean gain is the reference gain.
    scenario["geometry"].update(helper_distance_m=120, reference_distance_m=120, reference_gain=gain)

    system = System()
    snr_db = 10 * math.log10(gain * system.user_max_power_w / system.helper_noise_w)
    row = [f"{gain_db} dB", f"{snr_db:.0f} dB"]

    for options in OPTIONS_BY_LABEL.values():
        report = evaluate("oracle", episodes=EPISODES, scenario=scenario, **options)
        # The score is rounded down, so that a small loss is not shown as a score of 1.
        rounded_score = math.floor(1e5 * report.score) / 1e5
        row.append(f"{rounded_score:.5f}")
    return row


def main() -> None:
    warnings.simplefilter("ignore")  # The strongest links are implausible on purpose, and scoring warns of that.
    rows = [["Mean user-helper gain", "SNR at full power", *OPTIONS_BY_LABEL]]
    for gain_db in GAINS_DB:
        rows.append(scores_row(gain_db))
    publish("docs/trust.md", "precision", docs_table(rows))


if __name__ == "__main__":
    main()
