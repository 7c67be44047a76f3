"""The scripts in baselines/, and the results that are committed beside them."""

import importlib
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from baselines.docs_tables import publishing
from baselines.docs_tables.publishing import ROOT

SCRIPTS = ROOT / "baselines" / "docs_tables"
# Release 0.3 had these modules directly in `baselines`.
RELEASED_COMMANDS = """
    agreement any_cell any_size any_system cell_queue cell_queue_stress cell_speed convergence coverage
    imperfect_oracle leaderboard own_systems precision speed stress track tutorial
"""
RELEASED_MODULES = [*RELEASED_COMMANDS.split(), "publishing", "seeds"]


@pytest.mark.parametrize("name", RELEASED_MODULES)
def test_a_released_module_imports_under_both_names(name):
    for package in ("baselines", "baselines.docs_tables"):
        module = importlib.import_module(f"{package}.{name}")
        assert Path(module.__file__) == SCRIPTS / f"{name}.py"


@pytest.mark.parametrize("module", ["baselines.any_system", "baselines.docs_tables.any_system"])
def test_a_command_runs_under_both_names(module):
    command = [sys.executable, "-m", module, "--help"]
    variables = os.environ | {"PYTHONPATH": str(ROOT)}
    process = subprocess.run(command, env=variables, capture_output=True, text=True, check=True)
    assert "--arem" in process.stdout


def test_the_readme_lists_every_command():
    readme = (ROOT / "baselines" / "README.md").read_text(encoding="utf-8")
    commands = [path.stem for path in SCRIPTS.glob("*.py") if '"__main__"' in path.read_text(encoding="utf-8")]
    assert set(commands) >= set(RELEASED_COMMANDS.split())
    assert [name for name in commands if not re.search(rf"[`.]{name}[` ]", readme)] == []


def test_publishing_replaces_only_the_marked_section(monkeypatch):
    monkeypatch.setattr(publishing, "ROOT", Path())
    Path("page.md").write_text("before\n<!-- speed -->\nold\n<!-- /speed -->\nafter\n")

    publishing.publish("page.md", "speed", publishing.docs_table([["a", "b"], ["1", "2"]]))
    table = "| a | b |\n| --- | --- |\n| 1 | 2 |\n"
    assert Path("page.md").read_text() == f"before\n<!-- speed -->\n{table}<!-- /speed -->\nafter\n"
    with pytest.raises(ValueError, match="no section marked 'other'"):
        publishing.publish("page.md", "other", "text")
