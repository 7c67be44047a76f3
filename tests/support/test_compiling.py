import json
import math
import runpy
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import numba
import numpy as np
import pytest

import mec_gym
from mec_gym.support import compiling, kernel_digest, numba_internals

KERNEL = "from mec_gym.support.compiling import compiled\n@compiled\ndef kernel(x):\n    return x * x + 1\n"
DAMAGE = {
    "empty": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    # As a power cut leaves it. The pickle still loads.
    "a hole": lambda content: content[:200] + bytes(1024) + content[1224:],
}


@pytest.fixture
def own_cache(monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(Path("cache").absolute()))
    monkeypatch.setattr(numba_internals, "_logged_faults", set())
    Path("source.py").write_text(KERNEL)


def is_cached():
    """Call the kernel as a new process would."""
    kernel = runpy.run_path("source.py", run_name=__name__)["kernel"]
    assert kernel(3.0) == 10
    return bool(kernel.stats.cache_hits)


@pytest.mark.parametrize(
    ("suffix", "damage"), [("nbi", "empty"), ("nbi", "cut short"), *(("nbc", damage) for damage in DAMAGE)]
)
def test_a_damaged_file_is_replaced(suffix, damage, own_cache, caplog):
    assert not is_cached()
    (path,) = Path("cache").rglob(f"*.{suffix}")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [is_cached(), is_cached()] == [False, True]
    assert caplog.text.count(f"replacing a damaged file in {path.parent.absolute()}") == 1


def test_a_full_disk_stops_no_calculation(own_cache, caplog):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        is_cached()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "cannot keep compiled code" in caplog.text and "File too large" in caplog.text
    assert [is_cached(), is_cached()] == [False, True]


@pytest.mark.parametrize("gone", ["the compiler", "its flags", "the cache's files"])
def test_a_numba_with_other_internals_compiles_in_its_own_way(gone, own_cache, monkeypatch):
    if gone == "the compiler":
        rest = {name: value for name, value in vars(numba.core.compiler).items() if name != "Compiler"}
        monkeypatch.setitem(sys.modules, "numba.core.compiler", SimpleNamespace(**rest))
    elif gone == "its flags":
        monkeypatch.setattr("numba.core.compiler.Flags.noalias", property(lambda flags: False))
    else:
        monkeypatch.setattr("numba.core.dispatcher.FunctionCache", lambda function: numba.core.caching.NullCache())
    Path("source.py").write_text(KERNEL.replace("compiled", "compiled_simd"))
    assert [is_cached(), is_cached()] == [False, gone != "the cache's files"]


def test_the_no_alias_flag_reaches_this_numba():
    def double(source, out):
        out[0] = 2 * source[0]

    counts = []
    for options in ({}, numba_internals.no_alias_options()):
        kernel = numba.njit(double, **options)
        kernel(np.ones(1), np.ones(1))
        counts.append(kernel.inspect_llvm(kernel.signatures[0]).count("noalias"))
    assert counts[1] > counts[0]


OUTSIDE = {
    "__init__.py": "",
    "deep.py": "SCALE = 2.0\n",
    "middle.py": "from lab import (  # (a comment)\n    deep as d,\n)\n",
    "helper.py": "from numba import njit\n@njit\ndef offset():\n    return 30.0\n",
    "data.txt": "500",
    "loaded.py": "TABLE = (float(open('lab/data.txt').read()),)\n",
    "unread.py": "",
    "kernels.py": """
from mec_gym.support.compiling import compiled
from . import loaded
from .helper import offset

@compiled
def inner():
    return loaded.TABLE[0] + offset() + LATER

@compiled
def outer():
    return inner()

import lab.middle
LATER = lab.middle.d.SCALE
""",
}


def test_an_edit_to_anything_that_a_kernel_reads_invalidates_its_cache(own_cache, monkeypatch):
    Path("lab").mkdir()
    for name, text in OUTSIDE.items():
        Path("lab", name).write_text(text)
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def after_edit(name, old, new):
        Path("lab", name).write_text(OUTSIDE[name].replace(old, new))
        kernel_digest._digest_of_sources.cache_clear()
        kernel_digest._digest_and_imports.cache_clear()
        kernel_digest._find_module_files.cache_clear()
        from lab.kernels import outer

        result = outer(), bool(outer.stats.cache_hits)
        for module in [module for module in sys.modules if module.partition(".")[0] == "lab"]:
            del sys.modules[module]
        return result

    assert after_edit("unread.py", "", "A = 1") == (532, False)
    assert after_edit("unread.py", "", "A = 2") == (532, True)
    assert after_edit("deep.py", "2", "3") == (533, False)
    assert after_edit("helper.py", "3", "4") == (543, False)
    assert after_edit("data.txt", "5", "6") == (643, False)


def test_our_kernels_follow_a_constant_and_ignore_the_upper_layers(python):
    shutil.copytree(Path(mec_gym.__file__).parent, "mec_gym", ignore=shutil.ignore_patterns("__pycache__"))
    code = """
import gc, mec_gym
print(*(each.__qualname__ for each in gc.get_objects() if type(each) is type(mec_gym.model.physics.execute_plan)))
"""

    def names_after_edit(*patterns):
        for path in (path for pattern in patterns for path in Path("mec_gym").glob(pattern)):
            path.write_text(path.read_text() + "# An edit.\n")
        return {
            name for name in python(code).stdout.split() if name.startswith(("search_rows_", "_play_agent_powers_"))
        }

    first = names_after_edit()
    assert len(first) == 2
    assert names_after_edit("scoring/*.py", "cli/*.py", "policies/*.py", "envs/*.py") == first
    assert not names_after_edit("model/block.py") & first


def test_as_python_a_kernel_gives_inf_and_nan_as_compiled_code_does(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", True)

    @compiling.compiled
    def kernel(pair):
        nothing = 0.0
        return pair[0] / pair[1], -1 / nothing, math.log(nothing), math.sqrt(-1), math.exp(1000), pair[0] ** 2

    np.testing.assert_equal(kernel((1e200, 0.0)), (np.inf, -np.inf, -np.inf, np.nan, np.inf, np.inf))


EVERY_TASK = """
import json
import gymnasium as gym, numpy as np, mec_gym as m
from mec_gym.scenarios import BlockSource
from mec_gym.tasks.queue.sampling import Resolution

# The samples and grids behind the causal oracles would take the interpreter minutes.
sample = BlockSource.sample
BlockSource.sample = lambda source, count, seed: sample(source, min(count, 12), seed)
Resolution.__new__.__defaults__ = (8,) * len(Resolution._fields)

table = m.sample_blocks(12).table.copy()
for row, zeros in enumerate([[0], [2], [3], [4], [2, 3], [2, 3, 4], [0, 2, 3, 4]]):
    table[row, zeros] = 0  # Empty tasks and dead links.
table[7, 0] = 1e8
blocks, cells = m.Block.from_table(table), m.Block.from_table(table.reshape(4, 3, 5))
found = {"capacity": m.capacity(blocks)}
for price in (2e-5, np.inf):
    found[f"solve at {price}"] = m.solve(blocks, late_price=price).cost_j
    for split in ("partial", "binary"):
        found[f"{split} at {price}"] = m.solve_cell(cells, split=split, late_price=price).cost_j
scenarios = {"usual": "rayleigh", "dead": {"geometry": {"reference_gain": 1e-30}}, "empty": {"task": {"bits": 0}}}
for env_id in [name for name in gym.registry if name.startswith("Mec")]:
    # Its automatic price and its references solve thousands of cells, which is too slow without the compiler.
    priced = {"end_price": 3e-6} if env_id == "MecCellQueue-v0" else {}
    defaults = gym.make(env_id, **priced).unwrapped.task.options
    options = {name: 3 for name in ("episode_blocks", "deadline_blocks", "users", "helpers") if name in defaults}
    for name, scenario in scenarios.items():
        env = gym.make(env_id, scenario=scenario, **options, **priced)
        env.action_space.seed(0)
        found[f"{env_id} {name} reset"] = env.reset(seed=0)[0]
        found[f"{env_id} {name} step"] = env.step(env.action_space.sample())[1]
        if not priced:
            report = m.evaluate("random", env_id, 2, scenario=scenario, **options)
            found[f"{env_id} {name} evaluation"] = report.score, report.cost_j
print(json.dumps({name: np.ravel(values).tolist() for name, values in found.items()}))
"""


def test_without_the_compiler_solvers_and_tasks_give_the_same_numbers(python):
    interpreted, compiled = (json.loads(python(EVERY_TASK, NUMBA_DISABLE_JIT=flag).stdout) for flag in "10")
    assert interpreted.keys() == compiled.keys() and len(compiled) > 50
    for name, values in compiled.items():
        assert interpreted[name] == pytest.approx(values, rel=1e-7), name
