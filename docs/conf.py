"""Sphinx settings. Build with ``sphinx-build -W docs docs/_build``."""

from importlib.metadata import version as installed

project = "pymc_reservoir"
author = "The pymc_reservoir developers"
copyright = f"2026, {author}"
version = release = installed("pymc-reservoir")

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx_copybutton",
]
exclude_patterns = ["_build"]
myst_heading_anchors = 3

default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_ivar = True

html_theme = "pydata_sphinx_theme"
html_title = project
html_theme_options = {"header_links_before_dropdown": 6, "show_toc_level": 2}
