from pathlib import Path

import pytest

from mec_gym.support.files import atomic
from mec_gym.support.readable import si


def test_a_failed_write_leaves_the_old_file_and_nothing_else():
    Path("result.txt").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic("result.txt") as scratch:
        scratch.write_text("half of the n")
        raise KeyboardInterrupt
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"result.txt": "old"}


@pytest.mark.parametrize(("value", "text"), [(0.0231, "23.1 mJ"), (0.99996, "1 J"), (0, "0 J"), (2e6, "2 MJ")])
def test_readable_numbers(value, text):
    assert si(value, "J") == text
