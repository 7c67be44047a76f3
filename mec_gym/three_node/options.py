"""The options that several tasks share. The text of each annotation is the help of the option's flag."""

from typing import Annotated, TypeAlias

Reward: TypeAlias = Annotated[
    str,
    "The form of the reward: energy (minus the cost), or log (relative and logarithmic, on which agents train far "
    "better). Scores do not depend on it.",
]
LatePrice: TypeAlias = Annotated[
    float | str | None,
    "The penalty in joules for each bit that misses its deadline, or auto for a price that suits the scenario. By "
    "default it is the scenario's.",
]
EpisodeBlocks: TypeAlias = Annotated[int, "How many time blocks, and so steps, an episode has."]
Power: TypeAlias = Annotated[
    str,
    "Who sets the transmit powers: agent (they are part of the action), minimal (the least powers that deliver the "
    "chosen bits), or optimal (as minimal, but bits that cost more than the late price are left late).",
]
Control: TypeAlias = Annotated[
    str,
    "What the agent chooses: amount (how many bits to serve, which are then split optimally between the nodes), or "
    "allocation (the whole allocation of the block).",
]
Users: TypeAlias = Annotated[int, "How many users there are."]
DelayPrice: TypeAlias = Annotated[float, "The cost of waiting, in joules for each bit and second."]

_CODING_HELP = (
    "How observations are written: absolute (for one system), or relative (as ratios without units, so that one agent "
    "fits many systems)."
)
Coding: TypeAlias = Annotated[str, _CODING_HELP]
# In a cell these two default to None, and then follow from the scenario.
CellCoding: TypeAlias = Annotated[str | None, _CODING_HELP]
CellUsers: TypeAlias = Annotated[int | None, "How many users there are."]
