"""The Sphinx settings with which `make docs` builds the site from the repository's Markdown and the docstrings."""

from importlib.resources import files
from itertools import chain

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

from mec_gym import __version__

LEADERBOARD_PAGE = "baselines/results/leaderboard"
TRACK_PAGE = "docs/track"

# The sidebar has these sections. A page is named by its path from the repository's root, without the suffix.
NAVIGATION = {
    "Start": [
        "docs/tutorial",
        "docs/which-task",
        "docs/model",
        "docs/trust",
        "docs/glossary",
    ],
    "Tasks": [
        "docs/environment",
        "docs/binary",
        "docs/deadline",
        "docs/queue",
        "docs/pairing",
        "docs/cell",
        "docs/cell-queue",
        "docs/imperfect-csi",
        "docs/own-task",
        "docs/three-node-task",
    ],
    "Guides": [
        "docs/scenarios",
        "docs/traces",
        "docs/scoring",
        "docs/kit",
        TRACK_PAGE,
        "docs/training",
        "docs/libraries",
    ],
    "Results": [
        "docs/oracle",
        "docs/cell-solver",
        "docs/agents",
        "docs/paper",
        LEADERBOARD_PAGE,
        "baselines/README",
    ],
    "Reference": [
        "docs/reference",
        "docs/trace-files",
        "docs/api",
        "train/README",
        "CONTRIBUTING",
    ],
}

# `make docs` renders the full pages of results into site/results. They are not in the repository, so only the site
# links to them. The links are HTML, because Sphinx would look for the target of a Markdown link among its sources.
LEADERBOARD_LINK = (
    '<p>The <a href="../../results/leaderboard.html">full leaderboard</a> also shows the learning curves, and where '
    "each policy loses to the oracle.</p>"
)
TRACK_LINK = '<p>The <a href="../results/track/track.html">full results</a> also show the performance profiles.</p>'

project = "mec-gym"
release = __version__
root_doc = "README"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

include_patterns = ["README.md", "docs/*"]
include_patterns.extend(f"{page}.md" for page in chain.from_iterable(NAVIGATION.values()))
exclude_patterns = [".*", "site", "runs"]

myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 3
default_role = "code"

napoleon_use_ivar = True
napoleon_attr_annotations = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False

html_theme = "furo"
html_title = f"mec-gym {release}"
html_show_copyright = False
html_math_renderer = "mathml"
html_css_files = ["math.css"]
html_static_path = ["_static", str(files("ziamath") / "fonts/STIXTwoMath-Regular.ttf")]


def add_site_only_text(app, page, source):
    """Add the navigation and the links to generated pages, so that the files themselves stay plain Markdown.

    Sphinx passes the page's text as the only item of the list `source`.
    """
    if page == LEADERBOARD_PAGE:
        source[0] = f"# Leaderboard\n\n{LEADERBOARD_LINK}\n\n{source[0]}"
    elif page == TRACK_PAGE:
        source[0] += f"\n{TRACK_LINK}\n"
    elif page == root_doc:
        for caption, pages in NAVIGATION.items():
            source[0] += hidden_toctree(caption, pages)


def hidden_toctree(caption, pages):
    """Return the directive that lists `pages` in the sidebar, and not in the page's own text."""
    lines = ["```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```"]
    return "\n" + "\n".join(lines) + "\n"


def write_mathml(translator, node):
    """Write an equation as MathML. Browsers draw that themselves, so the site needs no script and no network."""
    mathml = tex2mathml(node.astext(), as_block=isinstance(node, nodes.math_block))
    if "display=" in mathml:  # A wide equation on its own line scrolls, and does not widen the page.
        mathml = f'<div style="overflow-x: auto">{mathml}</div>'
    translator.body.append(mathml)
    raise nodes.SkipNode


def skip_default_parameters(app, owner_kind, name, member, is_skipped, options):
    """`Problem.Parameters` is the class `mec_gym.Parameters` itself, which has its own entry."""
    if owner_kind == "class" and name == "Parameters":
        return True
    return None


def setup(app):
    app.connect("autodoc-skip-member", skip_default_parameters)
    app.connect("source-read", add_site_only_text)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
