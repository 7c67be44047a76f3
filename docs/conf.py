"""The site, built by `make docs` from the repository's Markdown and the docstrings."""

from importlib.resources import files

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

from mec_gym import __version__

NAVIGATION = {
    "Start": "docs/tutorial docs/model docs/trust docs/glossary",
    "Tasks": "docs/environment docs/binary docs/deadline docs/queue docs/pairing docs/cell docs/cell-queue "
    "docs/imperfect-csi docs/own-task docs/three-node-task",
    "Guides": "docs/scenarios docs/traces docs/scoring docs/kit docs/track docs/training docs/libraries",
    "Results": "docs/oracle docs/cell-solver docs/agents docs/paper baselines/results/leaderboard baselines/README",
    "Reference": "docs/reference docs/details docs/trace-files docs/api train/README CONTRIBUTING",
}

project, release, root_doc = "mec-gym", __version__, "README"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
include_patterns = ["README.md", "docs/*", *(f"{page}.md" for pages in NAVIGATION.values() for page in pages.split())]
exclude_patterns = [".*", "site", "runs"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath", "html_image"], 3
default_role, napoleon_use_ivar, napoleon_attr_annotations = "code", True, False
autodoc_typehints, autodoc_member_order, autodoc_inherit_docstrings = "none", "bysource", False
html_theme, html_title, html_show_copyright = "furo", f"mec-gym {release}", False
html_math_renderer, html_css_files = "mathml", ["math.css"]
html_static_path = ["_static", str(files("ziamath") / "fonts/STIXTwoMath-Regular.ttf")]


def add_navigation(app, name, source):
    """Here, so that the pages stay plain Markdown."""
    if name.endswith("leaderboard"):
        source[0] = f"# Leaderboard\n\n{source[0]}"
    if name == root_doc:
        for caption, pages in NAVIGATION.items():
            source[0] += "\n".join(["\n```{toctree}", ":hidden:", f":caption: {caption}", *pages.split(), "```\n"])


def write_mathml(translator, node):
    """Browsers draw MathML themselves, so equations need no script and no network."""
    mathml = tex2mathml(node.astext(), as_block=isinstance(node, nodes.math_block))
    translator.body.append(f'<div style="overflow-x: auto">{mathml}</div>' if "display=" in mathml else mathml)
    raise nodes.SkipNode


def setup(app):
    app.connect("source-read", add_navigation)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
