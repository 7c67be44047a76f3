"""The types of the options that several tasks take. The text in each annotation is the help of the option's flag."""

from typing import Annotated, TypeAlias

Reward: TypeAlias = Annotated[str, "energy, or log, which trains far better. Scores do not depend on it."]
LatePrice: TypeAlias = Annotated[
    float | str | None, "Joules per late bit, or auto to fit it to the scenario. By default the scenario's."
]
EpisodeBlocks: TypeAlias = Annotated[int, "Blocks in an episode."]
Power: TypeAlias = Annotated[
    str, "agent; minimal to have powers derived; or optimal, which also drops bits that are not worth sending."
]
Control: TypeAlias = Annotated[str, "amount, with the block run optimally, or allocation."]
Users: TypeAlias = Annotated[int, "How many users."]
