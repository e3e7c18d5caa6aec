"""Sphinx builds the API reference from the docstrings: ``make docs``."""

import torchmra

project, release = "torchmra", torchmra.__version__
extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_default_options = {
    "members": True,
    "inherited-members": "Module,Optimizer,Dataset,BaseException,Generic",
    "exclude-members": "extra_repr",
}
napoleon_use_ivar = True
napoleon_use_rtype = False
html_theme_options = {"page_width": "1100px"}
