"""The settings of Sphinx.

Without a network the build lacks only its links to other manuals. ``-t offline`` does
not try for them. A tutorial whose data are absent is shown but not run, and data are
fetched only if ``MNE_DYNAMICS_DOWNLOAD`` is 1. 3D figures are drawn off screen if a
backend and a display exist.
"""

import logging
import os
import re
import runpy
import textwrap
import warnings
from pathlib import Path

import mne

import mne_dynamics

project = "mne_dynamics"
release = mne_dynamics.__version__
copyright = "the mne_dynamics developers"
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.intersphinx",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
    "sphinxcontrib.bibtex",
]
exclude_patterns = ["_build"]
templates_path = ["_templates"]
bibtex_bibfiles = ["references.bib"]
autodoc_typehints = "none"
numpydoc_show_class_members = False
numpydoc_xref_param_type = True
numpydoc_xref_ignore = "all"
numpydoc_xref_aliases = {
    name: name
    for name in (
        "mne.Annotations mne.BiHemiLabel mne.Covariance mne.Dipole mne.Epochs "
        "mne.Evoked mne.Forward mne.Info mne.Label mne.Report mne.SourceEstimate "
        "mne.VectorSourceEstimate mne.bem.ConductorModel mne.transforms.Transform "
        "mne_connectivity.Connectivity mne_connectivity.SpectralConnectivity "
        "matplotlib.figure.Figure numpy.random.Generator pandas.DataFrame mne.io.Raw"
    ).split()
}
# Without a network, numpydoc's own links for these would be errors or show a prefix.
numpydoc_xref_aliases |= {
    name: name for name in "None bool dict float int list slice str tuple".split()
} | {
    "callable": "collections.abc.Callable",
    "sequence": "collections.abc.Sequence",
    "iterable": "collections.abc.Iterable",
    "generator": "collections.abc.Generator",
    "array-like": "numpy.typing.ArrayLike",
    "array": "numpy.ndarray",
}

manuals = {
    "matplotlib": "https://matplotlib.org/stable",
    "mne": "https://mne.tools/stable",
    "mne_connectivity": "https://mne.tools/mne-connectivity/stable",
    "numpy": "https://numpy.org/doc/stable",
    "pandas": "https://pandas.pydata.org/docs",
    "python": "https://docs.python.org/3",
}
if "offline" not in tags:  # noqa: F821
    intersphinx_mapping = {name: (url, None) for name, url in manuals.items()}
intersphinx_timeout = 5
logging.getLogger("sphinx.sphinx.ext.intersphinx").addFilter(
    lambda record: "failed to reach any of the inventories" not in str(record.msg)
)

html_theme = "pydata_sphinx_theme"
html_title = "mne_dynamics"
html_show_sourcelink = False
html_theme_options = {
    "header_links_before_dropdown": 6,
    # Not the tutorials, which need the whole width for their lines of code.
    "secondary_sidebar_items": {
        pages: ["page-toc"] for pages in ("*", "methods/*", "generated/*")
    },
}
html_sidebars = dict.fromkeys(
    "benchmarks changes citing contributing data files glossary limits".split(), []
)


def format_warning(message, category, *place):
    """Show a tutorial's warning in short lines, and without the path of the build."""
    return textwrap.fill(f"{category.__name__}: {message}", 88) + "\n"


warnings.formatwarning = format_warning
mne.viz.set_browser_backend("matplotlib")
checkout = Path(__file__).resolve().parents[1]
real_data = runpy.run_path(str(checkout / "tests" / "real_data.py"))
scrapers = ["matplotlib"]
if runpy.run_path(str(checkout / "tests" / "rendering.py"))["set_up_3d"]():
    import pyvista

    pyvista.BUILDING_GALLERY = True
    # As in MNE's own manual: its scraper takes each Brain, and PyVista's the others.
    scrapers += [mne.viz._brain._BrainScraper(), "pyvista"]


def can_run(script):
    """Tell whether all the data that a tutorial names are at hand."""
    download = os.environ.get("MNE_DYNAMICS_DOWNLOAD") == "1"
    names = real_data["named_sets"](script)
    return all(real_data["is_whole"](name, download) for name in names)


to_run = filter(can_run, sorted((checkout / "tutorials").rglob("*.py")))
sphinx_gallery_conf = {
    "filename_pattern": "|".join(rf"[\\/]{re.escape(each.name)}$" for each in to_run),
    "image_scrapers": tuple(scrapers),
    "remove_config_comments": True,
    "nested_sections": False,
    "examples_dirs": "../tutorials",
    "gallery_dirs": "auto_tutorials",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "ignore_repr_types": "matplotlib",
    "write_computation_times": False,
}
