"""The command `mec-gym paper`, which redraws the figures of the paper that the three-node model comes from."""

from pathlib import Path
from typing import Annotated

import typer

from mec_gym.cli.flags import Json, Overwrite, ScenarioFlags
from mec_gym.cli.output import print_json


def paper(
    scenario_flags: ScenarioFlags,
    out: Annotated[Path, typer.Option(help="The folder for the figures.")] = Path("figures"),
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Redraw the figures of the paper that the model of a user, a helper and an access point comes from.

    They are its Figure 3 (energy against block length) and its Figure 4 (energy against task size). Two more show
    energy against the helper's position, and capacity against block length. Each is written as PNG, PDF and CSV.

    The default scenario is `paper`. In a scenario with fading, each point is a mean over the fading.
    """
    from mec_gym.plots.paper import write_figures

    findings = write_figures(scenario_flags.resolve("paper"), out, overwrite)
    if json:
        print_json({"out": str(out), **findings})
        return

    crossing_s, energy_ratio = findings.values()
    print(
        "Figure 3: block length in s below which communication beats computation: "
        f"{_finding_text(crossing_s)} (the paper: 0.03)"
    )
    print(f"Figure 4: local over joint energy at 0.06 Mbit: {_finding_text(energy_ratio)} (the paper: similar)")
    print(f"Wrote the figures to {out}")


def _finding_text(value: float | None) -> str:
    return "none" if value is None else f"{value:.3g}"
