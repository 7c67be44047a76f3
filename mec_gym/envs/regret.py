"""A wrapper that reports how far each step is from the optimum."""

from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.core import ActType, ObsType

from mec_gym.core.episodes import Step
from mec_gym.core.trajectories import Solved, Trajectories
from mec_gym.envs.single import MecEnv


class RegretInfo(gym.Wrapper[ObsType, ActType, ObsType, ActType], gym.utils.RecordConstructorArgs):
    """Adds `oracle_cost_j` and `regret_j`, the step's cost less the oracle's, to each step's info.

    The sum of `oracle_cost_j` over that of `cost_j` is the score. So outside a wrapper that plays several blocks in one
    step, every cost in the info is their sum; and both costs include any charge for work left at an episode's end.
    Where work carries over, the oracle plays its own episode on the same channels, so read the sum over an episode,
    unless the task knows each step's exact regret, which `regret_j` then is. Put it outside any time limit, so that it
    sees where an episode is cut. Where a task is scored on expected costs, `energy_j`, `late_bits` and `cost_j` become
    expectations, and what really happened is under the same keys after `realised_`.

    On a `Problem` of your own, the two keys are `reference_` with the objective's name, and `regret`.

    Args:
        env: a single mec-gym environment, in any wrappers.

    Example:
        >>> env = mec_gym.RegretInfo(gym.make("MecBinary-v0", scenario="paper"))
        >>> observation, info = env.reset(seed=0)
        >>> env.step(2)[4]["regret_j"], env.step(0)[4]["regret_j"] > 0
        (0.0, True)
    """

    # The last inputs heard, and the reference on them.
    _last_solved: tuple[Any, Solved] | None = None

    def __init__(self, env: gym.Env[ObsType, ActType]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        if not isinstance(env.unwrapped, MecEnv):
            raise TypeError(f"RegretInfo wraps a single mec-gym environment, got {env!r}.")

    def reset(
        self, *, seed: int | None = None, options: dict[str, object] | None = None
    ) -> tuple[ObsType, dict[str, Any]]:
        observation, info = super().reset(seed=seed, options=options)
        accounting = self._bare.task.accounting()
        if accounting.objective.name in info:
            info = info | dict.fromkeys(
                (accounting.reference_key, accounting.regret_key, *accounting.realised_keys), 0.0
            )
        return observation, info

    def step(self, action: ActType) -> tuple[ObsType, SupportsFloat, bool, bool, dict[str, Any]]:
        episodes, heard = self._bare.episodes, list[Step]()
        listeners, episodes.listeners = episodes.listeners, (*episodes.listeners, heard.append)
        try:
            observation, reward, terminated, truncated, info = super().step(action)
        finally:
            episodes.listeners = listeners
        if heard:  # An autoreset inside this wrapper plays no block.
            infos = [self._info(step, step is heard[-1] and (terminated or truncated)) for step in heard]
            info = {**info, **{key: sum(one[key] for one in infos) for key in infos[0]}}
        return observation, reward, terminated, truncated, info

    @property
    def _bare(self) -> MecEnv:
        return self.unwrapped  # type: ignore[return-value]

    def _info(self, step: Step, is_cut: bool) -> dict[str, float]:
        """The step is counted as an episode of one step, with the reference's same step beside it."""
        task = self._bare.task
        accounting = task.accounting()
        if self._last_solved is None or self._last_solved[0] is not step.inputs:
            self._last_solved = step.inputs, accounting.solve(step.inputs)
        assert step.actions is not None
        live = np.ones((1, 1), bool)
        is_last = (step.ended | is_cut)[None]
        played = Trajectories(step.state[None], step.actions[None], step.quantities.reshaped((1, 1)))
        counted = accounting.count(played, live, is_last)
        reference_step = self._last_solved[1].trajectories.picked(step.clocks, slice(None))
        reference_value = accounting.count(reference_step, live, is_last).value[0]

        info = dict(zip(task.common_info_keys, counted.table.ravel().tolist(), strict=False))
        info |= {key: counted.own[key].item() for key in accounting.realised_keys}
        regret = accounting.regret(step.state, step.quantities, counted.value[0], reference_value)
        return info | {accounting.reference_key: reference_value.item(), accounting.regret_key: regret.item()}
