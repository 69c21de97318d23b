"""Small public recordings, fetched on first use.

``files.csv`` lists the files of each set and, for those that are exact copies of a
public file, the repository on GitHub, the commit, the path and the SHA-256.
``_building`` has recipes for some of the others.
"""

from ._fetching import data_path

__all__ = ["data_path"]
