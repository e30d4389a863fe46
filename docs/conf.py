"""Sphinx's settings for ``make docs``.

The sources are read from the top of the checkout, so that the same relative links between pages,
tutorials and the demo's description work in the site and in a browser of the repository.
"""

import metabkit

project = "metabkit"
release = metabkit.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["README.md", "data/README.md", "docs/**", "notebooks/*"]
exclude_patterns = [".*", "**/.*", "site", "build"]
default_role = "literal"

myst_heading_anchors = 4
nb_execution_mode = "off"  # scripts/tutorials.py stores the outputs

autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_default_options = {"members": True, "exclude-members": "model_config, model_post_init"}
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]  # one entry may name several
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"metabkit {release}"
html_copy_source = False
html_show_search_summary = False  # which a browser cannot fetch from files
html_show_copyright = False
html_extra_path = ["site/index.html"]
html_static_path = ["site/manual.css"]
html_css_files = ["manual.css"]
