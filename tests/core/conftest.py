import re
import runpy
from pathlib import Path

import pytest

PAGE = (Path(__file__).parents[2] / "docs" / "own-task.md").read_text(encoding="utf-8")
MODULES = {name: text for text, name in re.findall(r"```python\n(# (\w+)\.py.*?)```", PAGE, re.DOTALL)}


@pytest.fixture
def modules():
    """The page's three tasks, each written to its own file."""
    for name, text in MODULES.items():
        Path(f"{name}.py").write_text(text)
    return MODULES


@pytest.fixture
def page(modules):
    """Every name of the three modules, whose tasks are then registered."""
    names = {}
    for name in modules:
        names |= runpy.run_path(f"{name}.py")
    return names
