"""Defines a wrapper that reports how far each step is from the optimum."""

from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.core import ActType, ObsType

from mec_gym.core.episodes import Step
from mec_gym.core.states import StateTable
from mec_gym.core.trajectories import SolvedReference, Trajectories
from mec_gym.envs.single import MecEnv


class RegretInfo(gym.Wrapper[ObsType, ActType, ObsType, ActType], gym.utils.RecordConstructorArgs):
    """Adds `oracle_cost_j` and `regret_j`, the step's cost minus the oracle's, to each step's info.

    The score is the sum of `oracle_cost_j` divided by the sum of `cost_j`. To keep that true, both costs include any
    charge for work left at an episode's end. Also, if a wrapper inside this one plays several blocks in one step, every
    cost in the info is the sum over those blocks. Put this wrapper outside any time limit, so that it sees where an
    episode is cut.

    Where work carries over, the oracle plays its own episode on the same channels, so only the sum of `regret_j` over
    an episode is meaningful. The exception is a task that knows each step's exact regret, which `regret_j` then is.

    Where a task is scored on expected costs, `energy_j`, `late_bits` and `cost_j` become expectations. What really
    happened is under the same keys with the prefix `realised_`.

    On a `Problem` of your own, the two keys are `reference_` with the objective's name, and `regret`.

    Args:
        env: a single mec-gym environment, in any wrappers.

    Example:
        >>> env = mec_gym.RegretInfo(gym.make("MecBinary-v0", scenario="paper"))
        >>> observation, info = env.reset(seed=0)
        >>> env.step(2)[4]["regret_j"], env.step(0)[4]["regret_j"] > 0
        (0.0, True)
    """

    # The inputs of the latest episode and the reference on them are kept, so that each episode is solved once.
    _last_solved: tuple[StateTable, SolvedReference] | None = None

    def __init__(self, env: gym.Env[ObsType, ActType]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        if not isinstance(env.unwrapped, MecEnv):
            raise TypeError(f"RegretInfo wraps a single mec-gym environment, got {env!r}.")

    def reset(
        self, *, seed: int | None = None, options: dict[str, object] | None = None
    ) -> tuple[ObsType, dict[str, Any]]:
        observation, info = super().reset(seed=seed, options=options)
        accounting = self._mec_env.task.accounting()
        # If the reset's info has the keys of a step, it must have this wrapper's keys too.
        if accounting.objective.name in info:
            added_keys = (accounting.reference_key, accounting.regret_key, *accounting.realised_keys)
            info = info | dict.fromkeys(added_keys, 0.0)
        return observation, info

    def step(self, action: ActType) -> tuple[ObsType, SupportsFloat, bool, bool, dict[str, Any]]:
        # A listener collects the steps that the task really plays, whatever the wrappers in between do.
        episodes = self._mec_env.episodes
        played_steps: list[Step] = []
        original_listeners = episodes.listeners
        episodes.listeners = (*original_listeners, played_steps.append)
        try:
            observation, reward, terminated, truncated, info = super().step(action)
        finally:
            episodes.listeners = original_listeners

        if played_steps:  # An autoreset inside this wrapper plays no block.
            step_infos = []
            for step in played_steps:
                ends_episode = step is played_steps[-1] and (terminated or truncated)
                step_infos.append(self._scored_info(step, ends_episode))
            info = dict(info)
            for key in step_infos[0]:
                info[key] = sum(step_info[key] for step_info in step_infos)
        return observation, reward, terminated, truncated, info

    @property
    def _mec_env(self) -> MecEnv:
        return self.unwrapped  # type: ignore[return-value]

    def _scored_info(self, step: Step, ends_episode: bool) -> dict[str, float]:
        """Return one step's quantities as they are scored, with the reference's value at that step and the regret."""
        task = self._mec_env.task
        accounting = task.accounting()
        if self._last_solved is None or self._last_solved[0] is not step.inputs:
            self._last_solved = (step.inputs, accounting.solve(step.inputs))
        _, solved = self._last_solved

        # `Accounting.count` takes whole episodes, so the step is passed as one episode of one step.
        assert step.actions is not None
        live = np.ones((1, 1), bool)
        is_last = (step.ended | ends_episode)[None]
        played = Trajectories(step.state[None], step.actions[None], step.quantities.reshaped((1, 1)))
        scored = accounting.count(played, live, is_last)
        reference_step = solved.trajectories.select_steps(step.clocks, slice(None))
        reference_value = accounting.count(reference_step, live, is_last).value[0]
        regret = accounting.regret(step.state, step.quantities, scored.value[0], reference_value)

        common_values = scored.table.ravel().tolist()
        info = dict(zip(task.common_info_keys, common_values, strict=False))
        for key in accounting.realised_keys:
            info[key] = scored.own[key].item()
        info[accounting.reference_key] = reference_value.item()
        info[accounting.regret_key] = regret.item()
        return info
