import runpy
from pathlib import Path

import numba
import pytest

from mec_gym.support import numba_cache

KERNEL = "from mec_gym.support.compiling import compiled\n@compiled\ndef kernel(x):\n    return x * x + 1\n"
DAMAGE = {
    "empty": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    # As a power cut leaves it. The pickle still loads.
    "a hole": lambda content: content[:200] + bytes(1024) + content[1224:],
}


@pytest.fixture(autouse=True)
def _own_cache(monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(Path("cache").absolute()))
    monkeypatch.setattr(numba_cache, "_told", set())
    Path("source.py").write_text(KERNEL)


def is_cached():
    """Call the kernel as a new process would."""
    kernel = runpy.run_path("source.py", run_name=__name__)["kernel"]
    assert kernel(3.0) == 10
    return bool(kernel.stats.cache_hits)


@pytest.mark.parametrize(
    ("suffix", "damage"), [("nbi", "empty"), ("nbi", "cut short"), *(("nbc", damage) for damage in DAMAGE)]
)
def test_a_damaged_file_is_replaced(suffix, damage, caplog):
    assert not is_cached()
    (path,) = Path("cache").rglob(f"*.{suffix}")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [is_cached(), is_cached()] == [False, True]
    assert caplog.text.count(f"replacing a damaged file in {path.parent.absolute()}") == 1


def test_a_full_disk_stops_no_calculation(caplog):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        is_cached()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "cannot keep compiled code" in caplog.text and "File too large" in caplog.text
    assert [is_cached(), is_cached()] == [False, True]
