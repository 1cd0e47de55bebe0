"""How Sphinx builds the manual: `make docs`."""

project = "lumimage"
copyright = "the lumimage developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = project
myst_heading_anchors = 4
autodoc_member_order = "bysource"
autodoc_typehints = "none"
