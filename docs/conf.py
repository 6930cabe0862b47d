from icformula import __version__

project = "icformula"
release = __version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]

# The source is the whole repository, so that a link to a tutorial also works outside the site.
root_doc = "docs/index"
include_patterns = ["docs/**", "tutorials/**"]
exclude_patterns = [".*", "build"]
html_extra_path = ["index.html"]
nb_execution_mode = "off"  # the tutorials are saved with their outputs

html_theme = "furo"
html_static_path = html_css_files = ["site.css"]
html_show_copyright = False
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_rtype = False
default_role = "literal"
