"""The base of tasks with several users, each of whom can be an agent of its own."""

from typing import Any

from gymnasium import spaces

from mec_gym.engine.ledger import Ledger, settle
from mec_gym.engine.task import Task
from mec_gym.support.checks import Array


class TeamTask(Task):
    """An observation is each user's own part in turn, and so is an action.

    Attributes:
        family: the interface of trained policies that take any number of users.
    """

    users: int
    family: str

    @property
    def interfaces(self) -> tuple[str, ...]:
        return self.interface, self.family

    def user_action_space(self) -> spaces.Space[Any]:
        """A new space for one user's part of the action."""
        if isinstance(self.action_space, spaces.Box):
            return spaces.Box(-1.0, 1.0, (self.action_space.low.size // self.users,))
        return spaces.Discrete(self.choices)

    def user_ledger(self, blocks: Array, plans: Array) -> Ledger:
        """`[n, users]`: what each user's part of a step cost."""
        return settle(blocks, plans, self.system, self.late_price)

    def account(self, rows: Array, blocks: Array, plans: Array) -> Ledger:
        return summed(self.user_ledger(blocks, plans))


def summed(each_user: Ledger) -> Ledger:
    """The team's ledger. A step is late if any user is."""
    ledger = each_user.map(lambda values: values.sum(axis=-1))
    ledger.is_late = ledger.is_late > 0
    return ledger
