import json
import pickle
from dataclasses import replace

import gymnasium as gym
import pytest

from mec_gym import Report, evaluate, make_policy

pytestmark = pytest.mark.filterwarnings("ignore::mec_gym.ScoreWarning")


def kind_of_note_with(words, report):
    (kind,) = [kind for note, kind in report.note_kinds.items() if words in note]
    return kind


def test_each_note_has_the_kind_of_its_cause():
    cheap_late_bits = evaluate("local", episodes=2, late_price=1e-12)
    assert kind_of_note_with("The late price", cheap_late_bits) == "task"

    elsewhere = evaluate("dqn", "MecBinary-v0", 2, scenario="phone")
    assert kind_of_note_with("on another system", elsewhere) == "training"

    cut_short = evaluate("greedy", "MecQueue-v0", 2, episode_blocks=20, max_episode_steps=5)
    assert kind_of_note_with("end episodes early", cut_short) == "episodes"

    env = gym.wrappers.TransformObservation(gym.make("MecBinary-v0"), lambda observation: 2 * observation, None)
    unwrapped = evaluate(lambda observation: 0, env, 2)
    assert kind_of_note_with("scored without them", unwrapped) == "policy"


def test_notes_are_selected_by_kind():
    report = evaluate("dqn", "MecBinary-v0", 2, scenario="phone", late_price=1e-12)
    others = report.notes_except("task")
    assert any("on another system" in note for note in others)
    assert not any("The late price" in note for note in others)
    assert report.notes_except(*report.note_kinds.values()) == []
    with pytest.raises(ValueError, match="interval"):
        report.notes_except("intervals")


def test_a_kind_stays_with_its_note_when_the_notes_are_changed():
    report = evaluate("dqn", "MecBinary-v0", 2, scenario="phone", late_price=1e-12)
    others = report.notes_except("task")
    assert 0 < len(others) < len(report.notes)

    assert replace(report, notes=report.notes[::-1]).notes_except("task") == others[::-1]
    assert replace(report, notes=[]).to_dict()["note_kinds"] == {}
    own_notes = [f"My note {number}." for number in range(len(report.notes))]
    assert replace(report, notes=own_notes).notes_except("task", "policy") == own_notes

    report.notes.insert(0, "My note.")
    assert report.notes_except("task", "policy") == ["My note.", *others]
    assert pickle.loads(pickle.dumps(report)).notes_except("task") == ["My note.", *others]


def test_the_notes_of_an_earlier_version_are_given_no_kind():
    report = evaluate("local", episodes=2, late_price=1e-12)
    del vars(report)["note_kinds"]
    opened = pickle.loads(pickle.dumps(report))
    assert opened.note_kinds == {}
    assert opened.notes_except("policy", "task") == report.notes


def test_a_reports_notes_are_plain_strings_and_keep_their_kinds_in_a_file():
    report = evaluate("local", episodes=2, late_price=1e-12)
    assert {type(note) for note in report.notes} == {str}
    fields = json.loads(json.dumps(report.to_dict()))
    del fields["version"]
    assert Report(**fields).note_kinds == report.note_kinds


def test_a_pickled_agent_drops_the_note_about_a_task_that_it_has_left():
    agent = make_policy("dqn", gym.make("MecBinary-v0", scenario="phone"))
    assert len(agent.notes) == 1
    report = evaluate(pickle.loads(pickle.dumps(agent)), "MecBinary-v0", 2)
    assert "training" not in report.note_kinds.values()
