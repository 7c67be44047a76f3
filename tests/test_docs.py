import ast
import re
import runpy
import tomllib
from pathlib import Path

import gymnasium as gym
import nbformat
import pytest
import yaml

import mec_gym
import mec_gym.training
from baselines.docs_tables import tutorial
from baselines.docs_tables.publishing import ROOT
from mec_gym.tasks import TASKS
from mec_gym.training.sweep_file import read_jobs

PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), ROOT / "baselines/README.md", ROOT / "train/README.md"]
TEXTS = {page.relative_to(ROOT).as_posix(): page.read_text(encoding="utf-8") for page in sorted(PAGES)}
TASK_HEADINGS = [
    "Problem",
    "Example",
    "Actions",
    "Observations",
    "Reward",
    "Episode end",
    "Options",
    "Reference optimum",
    "Policies",
]
RUN_ELSEWHERE = ("docs/libraries.md", "docs/tutorial.md")  # By `make clients`, and as the notebook.


@pytest.mark.parametrize("page", [page for page in TEXTS if "```python" in TEXTS[page] and page not in RUN_ELSEWHERE])
def test_the_examples_run_and_print_what_their_comments_say(page, capsys):
    for name, text in re.findall(r"```toml\n# (\S+)\n(.*?)```", TEXTS[page], re.DOTALL):
        Path(name).write_text(text)
        if "algorithms" in text:
            assert read_jobs(Path(name), Path("runs"))
        elif page != "docs/own-task.md":  # Its examples load their own task's section.
            assert mec_gym.load_scenario(name)

    code = "\n".join(re.findall(r"```python\n(.*?)```", TEXTS[page], re.DOTALL))
    exec(code, {"__name__": "example"})
    assert capsys.readouterr().out.splitlines() == re.findall(r"  # prints (.*)", code)


@pytest.mark.parametrize("page", TEXTS)
def test_links_lead_somewhere_and_tables_are_filled(page):
    for target, anchor in re.findall(r'(?:\]\(|src=")(?!https:)([^)"#]+)#?([^)"]*)', TEXTS[page]):
        path = (ROOT / page).parent / target
        assert path.exists(), target
        assert not anchor or f"#-{anchor}\n" in path.read_text(encoding="utf-8").lower().replace(" ", "-"), anchor
    assert "-->\n<!-- /" not in TEXTS[page]


def test_the_notebook_is_the_tutorial_and_shows_its_figure(tmp_path):
    stored, cells = nbformat.read(tutorial.NOTEBOOK, 4), tutorial.from_markdown().cells
    assert [cell.source for cell in stored.cells] == [cell.source for cell in cells], (
        "Run python -m baselines.docs_tables.tutorial"
    )
    outputs = [output for cell in tutorial.run(tmp_path).cells for output in cell.get("outputs", ())]
    assert "image/png" in outputs[-1]["data"] and not any("Warning" in output.get("text", "") for output in outputs)


@pytest.mark.parametrize("env_id", TASKS)
def test_every_task_has_a_page_with_its_problem_an_example_and_the_same_headings(env_id):
    (text,) = (text for text in TEXTS.values() if text.startswith(f"# {env_id}\n"))
    headings = re.findall(r"\n## (.*)", text)
    assert headings[: len(TASK_HEADINGS)] == TASK_HEADINGS
    assert "$$" in text
    assert "```python" in text


def covered_models():
    """Return the id and the options of each row in the table of models that a built-in task covers."""
    section = TEXTS["docs/which-task.md"].split("\n## ")[1]
    header, _, *rows = re.findall(r"^\| (.*) \|$", section, re.MULTILINE)
    models = []
    for row in rows:
        cells = dict(zip(header.split(" | "), row.split(" | "), strict=True))
        (env_id,) = re.findall(r"`(.*?)`", cells["Task"])
        options = {}
        for name, value in re.findall(r"`(\w+)=(.*?)`", cells["Options"]):
            options[name] = ast.literal_eval(value)
        # Every piece of code in the cell must have been read as an option.
        assert 2 * len(options) == cells["Options"].count("`"), row
        assert options or cells["Options"] == "The defaults", row
        models.append((env_id, options))
    return models


@pytest.mark.parametrize(("env_id", "options"), covered_models())
def test_each_covered_model_builds_an_environment(env_id, options):
    env = gym.make(env_id, **options)
    observation, _ = env.reset(seed=0)
    assert observation in env.observation_space


def test_every_built_in_task_is_among_the_covered_models():
    assert {env_id for env_id, _ in covered_models()} == set(TASKS)


def test_the_version_is_the_same_everywhere():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == project["version"] == mec_gym.__version__


def test_the_reference_lists_every_public_name():
    assert all(f"`{name}`" in TEXTS["docs/reference.md"] for name in mec_gym.__all__ + mec_gym.training.__all__)


@pytest.mark.parametrize("script", ["train/plain_sb3.py 4096", "train/plain_torch.py 4096", "baselines/own_policy.py"])
def test_the_scripts_to_copy_end_with_a_score(script, monkeypatch, capsys):
    path, *arguments = script.split()
    monkeypatch.setattr("sys.argv", [path, *arguments])
    runpy.run_path(str(ROOT / path), run_name="__main__")
    assert 0 < float(re.search(r"score (\S+) \(95%", capsys.readouterr().out)[1]) < 1
