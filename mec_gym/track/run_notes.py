"""What a run learned from, and why its score may not be what the learner achieves on the budget."""

from collections.abc import Collection

from mec_gym.benchmark.suite import SUITE_SEED
from mec_gym.policies import Network, Policy
from mec_gym.policies.loading import is_built_in
from mec_gym.support.usage import Use
from mec_gym.track.definition import OVERSHOOT
from mec_gym.track.run_log import Event, Feedback, RunLog

ORACLE = "the oracle"
_FEEDBACK_NAMES = {Feedback.REWARD: "rewards", Feedback.LOG_REWARD: "log rewards", Feedback.REGRET: ORACLE}


def learned_from(log: RunLog, uses: Collection[Use], uses_oracle: bool) -> list[str]:
    sources = [_FEEDBACK_NAMES[kind] for kind in log.feedback()]
    if uses_oracle or _names(uses, "oracle"):
        sources.append(ORACLE)
    if _names(uses, "agent"):
        sources.append("a trained agent")
    return list(dict.fromkeys(sources))


def source_notes(sources: Collection[str], uses: Collection[Use]) -> list[str]:
    """On what the learner or its policy took ready-made."""
    notes = []
    if ORACLE in sources:
        called = _names(uses, "oracle")
        how = f" ({called})" if called else ""
        notes.append(f"It used the oracle{how}, so it does not compare with learners from rewards.")
    if agents := _names(uses, "agent"):
        notes.append(
            f"It used an agent that was trained outside the budget ({agents}), so it does not compare with learners "
            "that start from nothing."
        )
    if rules := _names(uses, "rule"):
        notes.append(f"It used a built-in rule ({rules}), which it did not learn on the budget.")
    return notes


def training_notes(log: RunLog, uses: Collection[Use], returned: object) -> list[str]:
    """On the episodes that the learner played. Call it before the policy is scored, which plays more."""
    notes = []
    steps_used = log.steps_used()
    if not steps_used:
        notes.append("It took no step from make_env, so this is not what it learned on the budget.")
    model_steps = getattr(returned, "num_timesteps", 0)  # Stable-Baselines3 counts them.
    if model_steps > log.budget_steps * (1 + OVERSHOOT):
        notes.append(f"Its model has been trained on {model_steps:,} steps, which is more than the budget.")
    if log.details(Event.SCORED_SEED):
        notes.append(
            "It trained on the seeds of the scored episodes, so its score may be too high. Reset with the seed that "
            "the learner is given."
        )
    if _names(uses, "episodes"):
        notes.append(
            "It played episodes that are not counted, in evaluate or in an environment that is not from make_env. If "
            "it learned from them, or chose its policy by them, it had more than the budget. Those of seed "
            f"{SUITE_SEED:,} are the scored episodes themselves."
        )
    if log.details(Event.UNSEEDED_WORKER):
        notes.append(
            "An environment in another thread or process was first reset without a seed, so the run does not repeat. "
            "Give that reset the learner's seed."
        )
    return notes


def lost_wrapper_notes(log: RunLog, returned: object, policy: Policy) -> list[str]:
    """For a learner that named no environment beside its policy. Models and policy files bring their own wrappers."""
    is_ours = is_built_in(returned) or policy.origin is not None or isinstance(policy.rule, Network)
    if is_ours or policy.physical is not None or hasattr(returned, "predict"):
        return []
    if wrapper_names := log.details(Event.WRAPPED):
        cause = f"It trained through wrappers ({', '.join(wrapper_names)})"
    elif log.details(Event.IN_WORKER):
        cause = "It trained in worker processes, so any wrappers around their vector cannot be seen"
    else:
        return []
    return [
        f"{cause}, and its policy is scored without them. To score it through them, return (policy, env) with the "
        "wrapped environment. If the policy is meant for the bare one, return (policy, make_env())."
    ]


def _names(uses: Collection[Use], kind: str) -> str:
    return ", ".join(use.name for use in uses if use.kind == kind)
