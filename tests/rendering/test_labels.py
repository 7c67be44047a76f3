"""Measure the labels that frames draw: none overlaps another or leaves the picture, and each names something real."""

import re
from itertools import combinations

import gymnasium as gym
import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import ImageDraw

from mec_gym.core.scene import PlainScene
from mec_gym.rendering.frame import draw_frame
from mec_gym.rendering.plain_frame import draw_plain_frame
from mec_gym.three_node.scene import Panel, Part, Scene, make_panel

NO_HELPER = {"system": {"has_helper": False}}
ABSENT_WITHOUT_A_HELPER = re.compile("slot|helper|relay")


@pytest.fixture
def labels(monkeypatch):
    """Record each text that Pillow draws, with its box as shares of the picture: left, top, right and bottom."""
    recorded = []
    draw_text = ImageDraw.ImageDraw.text

    def record(draw, point, text, colour, font, anchor):
        if text:
            box = np.array(draw.textbbox(point, text, font, anchor)) / np.tile(draw.im.size, 2)
            recorded.append((text, box))
        draw_text(draw, point, text, colour, font, anchor)

    monkeypatch.setattr(ImageDraw.ImageDraw, "text", record)
    return recorded


def assert_readable(labels):
    assert labels
    for text, box in labels:
        assert box.min() >= 0 and box.max() <= 1, f"{text!r} leaves the picture"
    for (first_text, first), (second_text, second) in combinations(labels, 2):
        overlaps_across = first[0] < second[2] and second[0] < first[2]
        overlaps_down = first[1] < second[3] and second[1] < first[3]
        assert not (overlaps_across and overlaps_down), f"{first_text!r} overlaps {second_text!r}"


def played(env_id, mode, seed=0, **options):
    """Return the environment after one random step."""
    env = gym.make(env_id, render_mode=mode, **options)
    env.reset(seed=seed)
    env.action_space.seed(seed)
    env.step(env.action_space.sample())
    return env


@pytest.mark.parametrize(
    ("env_id", "options"),
    [
        ("MecOffload-v0", {}),
        ("MecBinary-v0", {"scenario": "heavy"}),
        ("MecDeadline-v0", {"scenario": "paper"}),
        ("MecQueue-v0", {}),
        ("MecImperfectCSI-v0", {}),
        ("MecPairing-v0", {"users": 14, "helpers": 10}),
        ("MecPairing-v0", {"users": 100, "helpers": 20}),
        ("MecCell-v0", {"users": 1}),
        ("MecCell-v0", {"users": 20, "scenario": "urban"}),
        ("MecCell-v0", {"users": 100, "split": "partial"}),
    ],
)
def test_no_labels_overlap_after_a_random_step(env_id, options, labels):
    frame = played(env_id, "rgb_array", **options).render()
    assert frame.shape == (480, 720, 3)
    assert_readable(labels)


@pytest.mark.parametrize("size", [1e-5, 0.05, 1])
def test_long_titles_many_kinds_and_narrow_parts_stay_apart(size, labels):
    kinds = ["user", "late", "waiting", "other", "other cost", "the price of a licence"]
    parts = [Part(kind, size, "123 mJ") for kind in kinds]
    panel = Panel("oracle " * 30, {"time": [Part("slot 1", 1, "1 s")], "bits": parts, "energy": [*parts, parts[0]]})
    whole = panel._replace(bars=panel.bars | {"energy": [Part("user", 7, "7 J")]})
    gains = np.full(3, 1e-11)
    draw_frame("a long title " * 20, Scene("", [panel, whole], gains, estimates=gains, backlog_bits=np.ones(3)))
    assert_readable(labels)


def test_a_cost_that_a_bonus_makes_negative_can_be_drawn():
    energy = [Part("user", 0.0, "0 J"), Part("other cost", -1.0, "-1 J")]
    panel = make_panel("oracle", {"bits": [Part("user", 1.0, "1 bit")], "energy": energy})
    assert (panel.title, panel.bars["energy"]) == ("oracle: -1 J", [])
    draw_frame("", Scene("", [panel]))


@pytest.mark.parametrize("users", [24, 100])
def test_users_at_one_place_are_moved_apart_on_maps_beside_a_backlog(users, labels):
    bars = {name: [Part("user", 1, "1")] for name in ("time", "bits", "energy")}
    panel = Panel("planner: 1 J", bars, shares={"user": np.ones(users), "AP": np.zeros(users)})
    draw_frame("", Scene("", [panel, panel], None, np.ones((users, 2)), backlog_bits=np.ones((3, users))))
    assert [text for text, _ in labels].count(str(users - 1)) == 2
    assert_readable(labels)


@pytest.mark.parametrize(("env_id", "scenario"), [("MecCell-v0", "urban"), ("MecPairing-v0", "rayleigh")])
def test_thirty_users_have_their_numbers_on_both_maps(env_id, scenario, labels):
    played(env_id, "rgb_array", users=30, scenario=scenario).render()
    bars_top = min(box[1] for text, box in labels if text.startswith("agent: "))
    on_maps = [text for text, box in labels if box[3] <= bars_top]
    for user in range(30):
        assert on_maps.count(str(user)) >= 2
    assert_readable(labels)


@pytest.mark.parametrize("env_id", ["MecOffload-v0", "MecBinary-v0", "MecQueue-v0", "MecImperfectCSI-v0", "MecCell-v0"])
def test_without_a_helper_phases_are_named_by_what_happens(env_id, labels):
    text = played(env_id, "ansi", scenario=NO_HELPER).render()
    played(env_id, "rgb_array", scenario=NO_HELPER).render()
    words = [label for label, _ in labels]
    assert "upload" in words and "server" in words
    assert not ABSENT_WITHOUT_A_HELPER.search(text + " ".join(words))


def test_power_sent_to_a_helper_that_a_drawn_system_lacks_is_called_wasted():
    scenario = {"draw": {"system": {"has_helper": [False, True]}}}
    texts = [played("MecOffload-v0", "ansi", seed, scenario=scenario, coding="relative").render() for seed in range(8)]
    without_helper = " ".join(text for text in texts if "user-helper" not in text)
    assert "wasted" in without_helper and not ABSENT_WITHOUT_A_HELPER.search(without_helper)


def test_only_users_with_a_helper_send_to_one():
    scenario = {"users": [{"has_helper": False}, {"has_helper": True}]}
    env = gym.make("MecCell-v0", scenario=scenario, split="partial", render_mode="ansi")
    env.reset(seed=0)
    env.step(np.zeros(env.action_space.shape))
    entries = re.split(r"\||\n", env.render())
    first_user = " ".join(entry for entry in entries if "u0" in entry)
    second_user = " ".join(entry for entry in entries if "u1" in entry)
    assert "upload" in first_user and not ABSENT_WITHOUT_A_HELPER.search(first_user)
    assert "to helper" in second_user and "slot" not in second_user


def test_a_cell_that_was_drawn_without_helpers_shows_none(labels):
    scenario = {"each_user": {"has_helper": [False, True]}}
    env = gym.make("MecCell-v0", scenario=scenario, users=1, render_mode="rgb_array")
    shows_helper = set()
    for seed in range(6):
        env.reset(seed=seed)
        labels.clear()
        env.render()
        shows_helper.add(any("helper" in text for text, _ in labels))
    assert shows_helper == {False, True}


def test_the_text_of_thirty_users_fits_a_terminal():
    text = played("MecCell-v0", "ansi", users=30, scenario="urban").render()
    assert max(len(line) for line in text.splitlines()) <= 120
    assert all(f"u{user} (" in text for user in range(30))


@pytest.mark.parametrize("count", [3, 70])
def test_the_plain_frame_fits_long_names_and_many_values(count, monkeypatch):
    figures = []
    draw = Figure.draw

    def record(figure, renderer):
        figures.append(figure)
        draw(figure, renderer)

    monkeypatch.setattr(Figure, "draw", record)
    values = {f"time_from_the_arrival_of_a_job_to_its_end_at_server_{n}_s": np.full(6, -1.234e-4) for n in range(count)}
    frame = draw_plain_frame("A title that costs $5 or $\\x. " * 6, PlainScene({"state": values}, {}))
    assert frame.shape == (480, 720, 3)

    texts = figures[0].texts
    assert_readable([(text.get_text(), text.get_window_extent().extents / [720, 480, 720, 480]) for text in texts])
    assert min(text.get_fontsize() for text in texts) >= 6
