"""Sphinx settings for the site. The pages are Markdown, and the API comes from the docstrings."""

import jaxcov

project = "jaxcov"
release = jaxcov.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3  # so that a link to a heading works here as it does in the repository

default_role = "code"  # docstrings put code in single backticks, which read well in `help`
autodoc_typehints = "none"  # each docstring says in words what an argument accepts
autodoc_default_options = {"members": True, "inherited-members": "BaseException,tuple"}
autodoc_class_signature = "separated"  # results are returned, and never built by the user
autodoc_default_options["exclude-members"] = "__init__,__new__"
napoleon_use_ivar = True

html_theme = "furo"
html_title = f"jaxcov {release}"
html_show_copyright = False
