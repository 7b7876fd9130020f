"""The documentation site. It loads nothing from the network, when it is built or when it is read."""

import re
import sys
from pathlib import Path
from typing import Any

import causal_botorch

DOCS = Path(__file__).resolve().parent
sys.path.insert(0, str(DOCS / "_ext"))

project = "causal_botorch"
release = causal_botorch.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "reference",
    "tutorials",
]
exclude_patterns = ["_build"]
myst_heading_anchors = 3
myst_enable_extensions = ["html_image"]

add_module_names = False
autodoc_typehints = "none"
autosummary_generate = False
napoleon_use_param = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = project
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_copyright = False
copybutton_exclude = ".gp, .go"


def _home_page(app: Any, page: str, source: list[str]) -> None:
    """Open the site with the README, whose links start one folder higher."""
    if page == "index":
        readme = (DOCS.parent / "README.md").read_text(encoding="utf-8")
        readme = re.sub(r"\]\((?!https?:|#)", "](../", readme).replace("](../docs/", "](")
        readme = readme.replace('src="docs/', 'src="')
        source[0] = f"{readme}\n{source[0]}"
        app.env.note_dependency(DOCS.parent / "README.md")


def setup(app: Any) -> None:
    app.connect("source-read", _home_page)
