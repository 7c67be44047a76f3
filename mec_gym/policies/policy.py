"""The shape that every policy of ours has."""

from typing import Any

import numpy as np

from mec_gym.engine import Rule, Task


class Policy:
    """Call it with one observation or a batch of them.

    Attributes:
        name: its label in reports.
        rule: the function behind it, on batches.
        uses_oracle: whether it is the oracle or the clairvoyant bound, or learned from the oracle.
        notes: why its score may not be the one meant.
    """

    batched = True
    notes: tuple[str, ...] = ()

    def __init__(self, name: str, task: Task, rule: Rule, uses_oracle: bool = False) -> None:
        self.name, self.rule, self.uses_oracle = name, rule, uses_oracle
        self.interface, self._size = task.interface, task.observation_space.shape[0]

    def __call__(self, observation: Any) -> Any:
        array = np.asarray(observation, dtype=np.float32)
        if array.ndim not in (1, 2) or array.shape[-1] != self._size:
            raise ValueError(f"Observations must have shape ({self._size},) or (n, {self._size}), got {array.shape}.")
        if not np.isfinite(array).all():
            raise ValueError(f"Observations must be finite, got {array[~np.isfinite(array)][0]}.")
        return self.rule(array) if array.ndim == 2 else self.rule(array[None])[0]

    def __repr__(self) -> str:
        return f"Policy({self.name!r} for {self.interface})"
