"""Pickles of earlier releases still find the functions and classes that have been renamed."""

import pickle

import pytest

from mec_gym import load_scenario


@pytest.mark.parametrize(
    ("module", "old_name", "new_name"),
    [
        ("scenarios.cell", "_Cell", "CellParameters"),
        ("tasks.cell_queue.rules", "Clairvoyant", "CellQueueClairvoyant"),
        ("tasks.cell_queue.serving", "Terms", "PolicyConstants"),
        ("tasks.deadline.rules", "Clairvoyant", "DeadlineClairvoyant"),
        ("tasks.deadline.rules", "Planning", "PlannerPolicy"),
        ("policies.rules", "Clairvoyant", "DeadlineClairvoyant"),
        ("tasks.imperfect_csi.rules", "planned", "certainty_equivalent"),
        ("tasks.queue.rules", "Clairvoyant", "QueueClairvoyant"),
        ("tasks.queue.rules", "everything", "whole_backlog"),
        ("tasks.queue.rules", "lasting", "channel_aware"),
        ("tasks.queue.value_iteration", "Values", "ValueFunction"),
        ("tasks.queue.values", "Values", "ValueFunction"),
    ],
)
def test_an_old_name_loads(module, old_name, new_name):
    reference = f"cmec_gym.{module}\n{old_name}\n.".encode()  # This is how a pickle names a function or a class.
    assert pickle.loads(reference).__name__ == new_name


def test_a_scenario_keeps_its_old_property():
    assert load_scenario("urban").has_unlike_users
    assert not load_scenario("rayleigh").has_unlike_users
