import errno
import os
import pickle
from pathlib import Path

import numpy as np
import pytest

from mec_gym.support.cores import usable_cores
from mec_gym.support.files import atomic_path, read_json, refuse_existing, write_npz_parts, write_text
from mec_gym.support.formatting import format_si


def test_a_failed_write_leaves_the_old_file_and_nothing_else():
    Path("result.txt").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path("result.txt") as scratch:
        scratch.write_text("half of the n")
        raise KeyboardInterrupt
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"result.txt": "old"}


@pytest.mark.parametrize(("value", "text"), [(0.0231, "23.1 mJ"), (0.99996, "1 J"), (0, "0 J"), (2e6, "2 MJ")])
def test_readable_numbers(value, text):
    assert format_si(value, "J") == text


@pytest.mark.parametrize(
    ("path", "message"),
    [("file/more/x.csv", "file is a file"), ("folder", "is a folder"), ("x" * 300, "Cannot write x+: File name too")],
)
def test_a_place_that_cannot_be_written_is_refused_early(path, message):
    Path("file").touch()
    Path("folder").mkdir()
    with pytest.raises(OSError, match=message):
        refuse_existing([Path("new/fine.csv"), Path(path)], overwrite=True)
    assert {path.name for path in Path().rglob("*")} == {"file", "folder"}


def test_a_full_disk_names_the_file():
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    for write in (lambda: write_text("result.txt", "x" * 5000), lambda: refuse_existing([Path("result.txt")], False)):
        with pytest.raises(OSError, match=r"^Cannot write result\.txt: File too large") as caught:
            resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
            try:
                write()
            finally:
                resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert caught.value.errno == errno.EFBIG
    assert not list(Path().iterdir())


def test_an_error_about_another_file_is_left_alone():
    with pytest.raises(FileNotFoundError, match=r"input\.txt"), atomic_path("result.txt"):
        Path("input.txt").read_text()


def test_stored_json_names_what_it_lacks():
    Path("run.json").write_text('{"version": 1, "curve": [{"steps": 1}, {"steps": null}]}')
    run = pickle.loads(pickle.dumps(read_json(Path("run.json"), 1, {"curve": [dict]})))
    with pytest.raises(ValueError, match=r"^run\.json is damaged: it lacks 'curve\[0\]\.score'"):
        run["curve"][0]["score"]
    for shape, message in [({"settings": dict}, "lacks 'settings'"), ({"curve": [{"steps": int}]}, "int, got None")]:
        with pytest.raises(ValueError, match=message):
            read_json(Path("run.json"), 1, shape)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="The system has no affinity")
def test_cores_follow_the_affinity():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(allowed)])
    try:
        assert usable_cores() == 1
    finally:
        os.sched_setaffinity(0, allowed)


def test_arrays_written_in_parts_read_back_whole():
    table = np.arange(30.0).reshape(10, 3)
    arrays = {"table": np.asfortranarray(table), "column": table[:, 1], "flag": table[:, 0] > 9}
    parts = ({name: array[start : start + 4] for name, array in arrays.items()} for start in (0, 4, 8))
    write_npz_parts("all.npz", parts, {"about": "text"})
    with np.load("all.npz") as stored:
        np.testing.assert_equal(dict(stored), arrays | {"about": "text"})
        assert stored["flag"].dtype == bool
    assert [path.name for path in Path().iterdir()] == ["all.npz"]
