"""Says what a run learned from, and writes the notes on why its score may not show what the budget alone achieves."""

from collections.abc import Collection

from mec_gym.benchmark.suite import SUITE_SEED
from mec_gym.policies import Network, Policy
from mec_gym.policies.loading import is_built_in
from mec_gym.support.usage import ResourceUse
from mec_gym.track.definition import OVERSHOOT
from mec_gym.track.run_log import Event, Feedback, RunLog

ORACLE = "the oracle"
_FEEDBACK_NAMES = {Feedback.REWARD: "rewards", Feedback.LOG_REWARD: "log rewards", Feedback.REGRET: ORACLE}


def learned_from(log: RunLog, uses: Collection[ResourceUse], uses_oracle: bool) -> list[str]:
    """Return the distinct sources of the run's learning, for the table's column "learned from"."""
    sources = [_FEEDBACK_NAMES[kind] for kind in log.feedback()]
    if uses_oracle or _names_used(uses, "oracle"):
        sources.append(ORACLE)
    if _names_used(uses, "agent"):
        sources.append("a trained agent")
    return list(dict.fromkeys(sources))


def source_notes(sources: Collection[str], uses: Collection[ResourceUse]) -> list[str]:
    """Return a note for each ready-made aid that the learner or its policy used: the oracle, an agent or a rule."""
    notes = []
    if ORACLE in sources:
        oracle_calls = _names_used(uses, "oracle")
        detail = f" ({oracle_calls})" if oracle_calls else ""
        notes.append(f"It used the oracle{detail}, so it does not compare with learners from rewards.")

    agents = _names_used(uses, "agent")
    if agents:
        notes.append(
            f"It used an agent that was trained outside the budget ({agents}), so it does not compare with learners "
            "that start from nothing."
        )

    rules = _names_used(uses, "rule")
    if rules:
        notes.append(f"It used a built-in rule ({rules}), which it did not learn on the budget.")
    return notes


def training_notes(log: RunLog, uses: Collection[ResourceUse], returned: object) -> list[str]:
    """Return notes on the episodes that the learner played. `returned` is the policy as the learner returned it.

    Call this before the policy is scored, because scoring plays further episodes.
    """
    notes = []
    if log.steps_used() == 0:
        notes.append("It took no step from make_env, so this is not what it learned on the budget.")
    model_steps = getattr(returned, "num_timesteps", 0)  # A Stable-Baselines3 model has this attribute.
    if model_steps > log.budget_steps * (1 + OVERSHOOT):
        notes.append(f"Its model has been trained on {model_steps:,} steps, which is more than the budget.")
    if log.details(Event.SCORED_SEED):
        notes.append(
            "It trained on the seeds of the scored episodes, so its score may be too high. Reset with the seed that "
            "the learner is given."
        )
    if _names_used(uses, "episodes"):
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
    """Return a note if the policy may need wrappers that it is scored without.

    This applies to a learner that returned no environment beside its policy.
    """
    # Our own policies, models and policies in physical units either bring their wrappers or need none.
    is_ours = is_built_in(returned) or policy.origin is not None or isinstance(policy.rule, Network)
    is_model = hasattr(returned, "predict")
    if is_ours or is_model or policy.physical is not None:
        return []

    wrapper_names = log.details(Event.WRAPPED)
    if wrapper_names:
        cause = f"It trained through wrappers ({', '.join(wrapper_names)})"
    elif log.details(Event.IN_WORKER):
        cause = "It trained in worker processes, so any wrappers around their vector cannot be seen"
    else:
        return []
    return [
        f"{cause}, and its policy is scored without them. To score it through them, return (policy, env) with the "
        "wrapped environment. If the policy is meant for the bare one, return (policy, make_env())."
    ]


def _names_used(uses: Collection[ResourceUse], kind: str) -> str:
    """Return the names of the uses of one kind, with commas between them. The text is empty if there are none."""
    return ", ".join(use.name for use in uses if use.kind == kind)
