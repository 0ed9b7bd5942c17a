"""Sphinx settings."""

import doctest

import statsmodels_glgm

project = "statsmodels-glgm"
release = statsmodels_glgm.__version__
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.doctest",
    "numpydoc",
]
exclude_patterns = ["_build"]
default_role = "literal"
doctest_default_flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
html_theme_options = {"page_width": "1080px"}
html_show_copyright = False
autodoc_typehints = "none"
numpydoc_show_class_members = False
doctest_global_setup = """
import matplotlib
matplotlib.use("Agg")
import pandas as pd
pd.set_option("display.width", 100, "display.max_columns", 20)
"""
