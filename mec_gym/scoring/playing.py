"""Play a policy on episodes that are already drawn."""

import time
from statistics import fmean

import numpy as np

from mec_gym.engine import Episodes, Foresight, Ledger
from mec_gym.policies import Policy


def play(policy: Policy, drawn: Episodes) -> tuple[Ledger, float]:
    """The policy's ledger `[steps, episodes]`, and the time it took to decide. Steps past an episode's end are junk."""
    task, times_s, groups = drawn.task, [], []
    for group in [slice(None)] if policy.batched else [slice(i, i + 1) for i in range(drawn.count)]:
        running, ledgers = drawn.replay(group), []
        if isinstance(policy.rule, Foresight):
            policy.rule.episodes = running
        batch = (running.count,) if policy.batched else ()
        for _ in range(running.lengths.max()):
            observations = running.observe()
            started_s = time.perf_counter()
            actions = policy.rule(observations if batch else observations[0])
            times_s.append(time.perf_counter() - started_s)
            if isinstance(actions, tuple) and len(actions) == 2 and actions[1] is None:  # From `model.predict`.
                actions = actions[0]
            ledgers.append(running.step(task.check_actions(actions, batch))[1])
        groups.append(Ledger.stacked(ledgers + [ledgers[-1].map(np.zeros_like)] * (task.steps - len(ledgers))))
    # The first call may compile or load something, so the others stand in for it.
    return Ledger.joined(groups), fmean(times_s[1:] or times_s) * len(times_s)
