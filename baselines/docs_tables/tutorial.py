"""Make the notebook of docs/tutorial.md, run it in an empty folder, and keep the figure that it draws.

Usage: python -m baselines.docs_tables.tutorial
"""

import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import jupytext
import nbformat
from nbclient import NotebookClient

from baselines.docs_tables.publishing import ROOT

NOTEBOOK = ROOT / "docs/tutorial.ipynb"


def from_markdown() -> nbformat.NotebookNode:
    """Return the tutorial's page as a notebook without outputs."""
    notebook = jupytext.read(NOTEBOOK.with_suffix(".md"))
    notebook.metadata = {"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}
    for index, cell in enumerate(notebook.cells):
        cell.id = f"cell-{index}"  # The default ids are random, and would change the file each time.
        cell.metadata = {}
    return notebook


def run(folder: Path) -> nbformat.NotebookNode:
    """Run the stored notebook with `folder` as its working directory, and return it with its outputs."""
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    client = NotebookClient(notebook, resources={"metadata": {"path": folder}})
    return client.execute()


def main() -> None:
    nbformat.write(from_markdown(), NOTEBOOK)
    with TemporaryDirectory() as folder:
        run(Path(folder))
        shutil.copy(Path(folder, "users/curve.png"), ROOT / "docs/images/tutorial.png")


if __name__ == "__main__":
    main()
