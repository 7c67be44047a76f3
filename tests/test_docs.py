import re
import runpy
from pathlib import Path

import pytest

import mec_gym
import mec_gym.training
from baselines.publishing import ROOT
from mec_gym.training.sweep_file import read_jobs

PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), ROOT / "baselines/README.md", ROOT / "train/README.md"]
TEXTS = {page.relative_to(ROOT).as_posix(): page.read_text(encoding="utf-8") for page in sorted(PAGES)}


# `make clients` runs the examples for other libraries.
@pytest.mark.parametrize("page", [page for page, text in TEXTS.items() if "```python" in text and "libr" not in page])
def test_the_examples_run(page):
    for name, text in re.findall(r"```toml\n# (\S+)\n(.*?)```", TEXTS[page], re.DOTALL):
        Path(name).write_text(text)
        assert read_jobs(Path(name), Path("runs")) if "algorithms" in text else mec_gym.load_scenario(name)
    exec("\n".join(re.findall(r"```python\n(.*?)```", TEXTS[page], re.DOTALL)), {"__name__": "example"})


@pytest.mark.parametrize("page", TEXTS)
def test_links_lead_somewhere_and_tables_are_filled(page):
    for target, anchor in re.findall(r'(?:\]\(|src=")(?!https:)([^)"#]+)#?([^)"]*)', TEXTS[page]):
        path = (ROOT / page).parent / target
        assert path.exists(), target
        assert not anchor or f"#-{anchor}\n" in path.read_text(encoding="utf-8").lower().replace(" ", "-"), anchor
    assert "-->\n<!-- /" not in TEXTS[page]


def test_the_reference_lists_every_public_name():
    assert all(f"`{name}`" in TEXTS["docs/reference.md"] for name in mec_gym.__all__ + mec_gym.training.__all__)


@pytest.mark.parametrize("script", ["train/plain_sb3.py 4096", "train/plain_torch.py 4096", "baselines/own_policy.py"])
def test_the_scripts_to_copy_end_with_a_score(script, monkeypatch, capsys):
    path, *arguments = script.split()
    monkeypatch.setattr("sys.argv", [path, *arguments])
    runpy.run_path(str(ROOT / path), run_name="__main__")
    assert 0 < float(re.search(r"score (\S+) \(95%", capsys.readouterr().out)[1]) < 1
