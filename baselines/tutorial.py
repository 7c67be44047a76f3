"""Follow docs/tutorial.md in an empty folder, and keep the figure that it draws.

Usage: python -m baselines.tutorial
"""

import re
import shutil
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

from baselines.publishing import ROOT

if __name__ == "__main__":
    page = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    scenario, code = ("\n".join(re.findall(f"```{kind}\n(.*?)```", page, re.DOTALL)) for kind in ("toml", "python"))
    with TemporaryDirectory() as folder, chdir(folder):
        Path("robot.toml").write_text(scenario, encoding="utf-8")
        exec(code, {"__name__": "tutorial"})
        shutil.copy("deadline/curve.png", ROOT / "docs/images/tutorial.png")
