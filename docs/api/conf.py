"""Sphinx builds the API reference from the docstrings, and runs the gallery: ``make docs``."""

import torchmra

project, release = "torchmra", torchmra.__version__
extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
extensions += ["sphinx_gallery.gen_gallery"]
sphinx_gallery_conf = {
    "examples_dirs": "../../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "ignore_pattern": r"(motion|own_sweep|volume)\.py$",  # These have a command line.
    "download_all_examples": False,
    "write_computation_times": False,
    "within_subsection_order": "FileNameSortKey",
}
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
