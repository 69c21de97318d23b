"""The real recordings, for the tests, the benchmarks and the build of the manual."""

import ast
import os
import warnings
from functools import cache
from pathlib import Path

import mne_dynamics as md
from mne_dynamics.datasets._fetching import catalogue, data_root

BESIDE = Path(__file__).resolve().parents[2] / "shared" / "data"
if BESIDE.is_dir():
    os.environ.setdefault("MNE_DYNAMICS_DATA", str(BESIDE))


@cache
def is_whole(name, download=False):
    """Tell whether every file of a data set is at hand."""
    with warnings.catch_warnings(action="ignore"):
        try:
            folder = md.datasets.data_path(name, download=download)
        except (FileNotFoundError, ConnectionError):
            return False
    return all((folder / entry.file).is_file() for entry in catalogue()[name])


def named_sets(script):
    """List the data sets that a script passes to ``md.datasets.data_path``."""
    return [
        ast.literal_eval(node.args[0])
        for node in ast.walk(ast.parse(Path(script).read_text("utf-8")))
        if isinstance(node, ast.Call)
        and ast.unparse(node.func) == "md.datasets.data_path"
    ]


class Recordings(os.PathLike):
    """The folder of the data sets, in which ``/`` finds a file and never downloads.

    ``absent`` is called with the reason if the file is not at hand.
    """

    def __init__(self, absent):
        self.absent = absent

    def __fspath__(self):
        """Give the folder."""
        return str(data_root())

    def __truediv__(self, part):
        """Give the path of a file or of a set."""
        part = Path(part)
        # The folder of all subjects stands for the first, the template.
        name = next(
            name
            for name in catalogue()
            if part.is_relative_to(name) or Path(name).is_relative_to(part)
        )
        if not (is_whole(name) or (data_root() / part).is_file()):
            self.absent(f"{name} is not in {data_root()}: see doc/data.rst.")
        return data_root() / part
