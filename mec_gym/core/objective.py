"""Defines what a task minimises or maximises, and how a score is computed from it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mec_gym.core.type_aliases import AnyNumbers
from mec_gym.support.formatting import format_with_unit, without_unit_suffix


class InvalidObjectiveError(ValueError):
    """A task gave a value from which no score can be made."""


@dataclass(frozen=True)
class Objective:
    """The quantity that a task is scored on. Its values must be finite and not negative, since a score is their ratio.

    Args:
        name: its key in what `Problem.step` returns, in infos, and in tables.
        unit: such as `s` or `bit/s`, without a prefix. Leave it empty for a pure number.
        maximise: whether more is better.

    Example:
        >>> rate = mec_gym.Objective("rate_bps", unit="bit/s", maximise=True)
        >>> rate.label, rate.text(2.5e6), float(rate.score(reference=4.0, policy=3.0))
        ('rate', '2.5 Mbit/s', 0.75)
    """

    name: str
    unit: str = ""
    maximise: bool = False

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name.isidentifier()):
            raise ValueError(f"An objective's name is one word, such as 'time_s', got {self.name!r}.")
        if not isinstance(self.unit, str):
            raise TypeError(f"An objective's unit is text, such as 's', got {self.unit!r}.")
        if not isinstance(self.maximise, bool):
            raise TypeError(f"maximise must be True or False, got {self.maximise!r}.")

    @property
    def label(self) -> str:
        """The name in words, without its unit, for use in a sentence."""
        return without_unit_suffix(self.name) if self.unit else self.name.replace("_", " ")

    def text(self, value: float) -> str:
        """Format a value with the objective's unit."""
        return format_with_unit(value, self.unit)

    def score_terms(self, reference: AnyNumbers, policy: AnyNumbers) -> tuple[AnyNumbers, AnyNumbers]:
        """Return the score's numerator and denominator. The policy's loss is the second minus the first."""
        if self.maximise:
            return policy, reference
        return reference, policy

    def score(self, reference: ArrayLike, policy: ArrayLike) -> AnyNumbers:
        """Return the score, which is 1 for a policy that equals the reference, and less for a worse one."""
        return ratio(*self.score_terms(reference, policy))

    def as_cost(self, values: AnyNumbers) -> AnyNumbers:
        """Return the values with the sign for which lower is better."""
        return -values if self.maximise else values

    def score_definition(self, reference: str) -> str:
        """Describe the score in words, against a `reference` such as "the optimum"."""
        if self.maximise:
            return f"the policy's {self.label} over {reference}'s"
        return f"{reference}'s {self.label} over the policy's"


# The three-node tasks minimise this. It is also the objective of results from 0.3 and before, which name none.
COST_IN_JOULES = Objective("cost_j", "J")


def ratio(numerator: ArrayLike, denominator: ArrayLike) -> AnyNumbers:
    """Divide, with 1 where the denominator is 0, since spending nothing where nothing is needed is optimal."""
    ones = np.ones(np.shape(denominator))
    quotient = np.divide(numerator, denominator, out=ones, where=np.greater(denominator, 0))
    return quotient[()]  # This turns an array without axes into a number.
