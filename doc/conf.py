"""The settings of Sphinx. The build needs no network."""

import mne

import mne_dynamics

project = "mne_dynamics"
release = mne_dynamics.__version__
copyright = "the mne_dynamics developers"
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
    "sphinxcontrib.bibtex",
]
exclude_patterns = ["_build"]
templates_path = ["_templates"]
bibtex_bibfiles = ["references.bib"]
autodoc_typehints = "none"
numpydoc_show_class_members = False

html_theme = "pydata_sphinx_theme"
html_title = "mne_dynamics"
html_show_sourcelink = False
html_theme_options = {"header_links_before_dropdown": 6}
html_sidebars = {"benchmarks": [], "contributing": [], "files": []}

mne.viz.set_browser_backend("matplotlib")
# The tutorial on MNE's sample data runs only where that has been downloaded.
has_sample = mne.datasets.has_dataset("sample")
sphinx_gallery_conf = {
    "filename_pattern": r"[\\/](plot|sample)_" if has_sample else r"[\\/]plot_",
    "examples_dirs": "../tutorials",
    "gallery_dirs": "auto_tutorials",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
}
