"""`mec-gym scenario`."""

from typing import Annotated

import typer

from mec_gym.cli.flags import Json
from mec_gym.cli.output import print_json
from mec_gym.scenarios import PRESETS, load_scenario


def scenario(
    name: Annotated[str, typer.Argument(help=f"A TOML file, or a preset: {', '.join(PRESETS)}.")] = "rayleigh",
    json: Json = False,
) -> None:
    """Check a scenario and print it in full, as a file to start from."""
    resolved = load_scenario(name)
    if json:
        return print_json(resolved.to_dict())
    print('# Bare numbers are SI. You may also write "40 dBm", "-60 dB", "2 GHz", "0.1 Mbit" or "100 ms".')
    print("# Task size, block length and the helper's distance also take a range, [low, high].")
    return print(resolved.to_toml(), end="")
