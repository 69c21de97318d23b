"""Finding, checking and downloading the files of a data set."""

import csv
import logging
import os
from dataclasses import dataclass
from functools import cache
from importlib import resources
from pathlib import Path
from urllib.parse import quote

import mne

from .._io.storage import atomic_path
from .._utils.checks import check_option, check_type, list_names
from .._utils.log import Verbose, logged, logger, warn
from ._building import RECIPES

_HOST = "https://raw.githubusercontent.com"
_SETTING = "MNE_DYNAMICS_DATA"
_FOLDER = "MNE-dynamics-data"  # within MNE's data folder
_TIMEOUT = 30.0  # s of silence from the server


@dataclass(frozen=True)
class Entry:
    """A file of a data set. One that is no exact copy has only its first fields."""

    dataset: str
    file: str
    repository: str
    commit: str
    path: str
    sha256: str

    @property
    def url(self) -> str:
        """The address of the file at its pinned commit."""
        return f"{_HOST}/{self.repository}/{self.commit}/{quote(self.path)}"


@cache
def catalogue() -> dict[str, list[Entry]]:
    """List the files of each data set."""
    text = resources.files(__package__).joinpath("files.csv").read_text("utf-8")
    sets: dict[str, list[Entry]] = {}
    for row in csv.DictReader(text.splitlines()):
        sets.setdefault(row["dataset"], []).append(Entry(**row))
    return sets


def data_root(path: str | os.PathLike | None = None) -> Path:
    """Find the folder that holds the data sets, which need not exist yet."""
    if chosen := path or mne.get_config(_SETTING):
        return Path(chosen).expanduser()
    return Path(mne.get_config("MNE_DATA") or "~/mne_data", _FOLDER).expanduser()


@logged
def data_path(
    name: str,
    *,
    path: str | os.PathLike | None = None,
    download: bool = True,
    verbose: Verbose = None,
) -> Path:
    """Get the folder of a small public recording, and fetch it on first use.

    Parameters
    ----------
    name : str
        The data set, such as ``"eeg_visual"``. :doc:`/data` lists them all, with
        their credit and their licences.
    path : path-like | None
        The folder that holds the data sets. None takes ``MNE_DYNAMICS_DATA``, from
        the environment or MNE's configuration, or else ``MNE-dynamics-data`` within
        MNE's data folder (``MNE_DATA``, or ``~/mne_data``).
    download : bool
        Whether to fetch missing files. If False, nothing is fetched or written, and
        a missing set is a :class:`FileNotFoundError`.
    verbose : bool | str | int | None
        The log level, as in MNE. Progress shows at ``"info"``.

    Returns
    -------
    folder : pathlib.Path
        The folder of the set.

    Notes
    -----
    Exact copies come from a pinned commit, and their checksums are verified at each
    call. A file that is already there is never replaced.

    ``"meg_auditory_55"`` and the cortex of ``"subjects/sample"`` are built from
    :func:`mne.datasets.sample.data_path`, a download of about 1.5 GB.
    ``"subjects/fsaverage5"`` is built from nilearn and
    :func:`mne.datasets.fetch_fsaverage`. Some other files cannot be fetched. If those
    are missing, that is a warning, or a :class:`FileNotFoundError` if the set has no
    others.
    """
    import pooch

    check_option("name", name, list(catalogue()))
    check_type("path", path, str | os.PathLike | None, "a folder or None")
    check_option("download", download, (True, False))
    folder, entries = data_root(path) / name, catalogue()[name]
    missing = [entry for entry in entries if not (folder / entry.file).is_file()]
    for entry in entries:
        fname = folder / entry.file
        if entry.sha256 and entry not in missing:
            if pooch.file_hash(str(fname)) != entry.sha256:
                raise OSError(
                    f"{fname} has the wrong checksum, so it is damaged or was changed. "
                    "Delete or move it, and call data_path again to fetch it anew."
                )
    wanted = [entry for entry in missing if entry.sha256 or name in RECIPES]
    if wanted and not download:
        raise FileNotFoundError(
            f"{folder} lacks {list_names([entry.file for entry in wanted])}. Pass "
            f"download=True, or name the folder that holds {name!r} in {_SETTING}."
        )
    for entry in wanted:
        _obtain(entry, folder / entry.file)
    if lacking := [entry.file for entry in missing if entry not in wanted]:
        problem = (
            f"{folder} lacks {list_names(lacking)}, which cannot be fetched in that "
            "form: see the page 'Real recordings' of the manual. If you have a copy, "
            f"put it there or name the folder that holds {name!r} in {_SETTING}."
        )
        if len(lacking) == len(entries):
            raise FileNotFoundError(problem)
        warn(problem)
    return folder


def _obtain(entry: Entry, fname: Path) -> None:
    """Fetch or build one file, which appears only once it is whole."""
    import pooch
    from requests import RequestException

    source = entry.url if entry.sha256 else "MNE's public data"
    logger.info("Getting %s from %s", fname, source)
    remedy = f"save {source} as {fname}" if entry.sha256 else f"fetch {source}"
    shown = logger.isEnabledFor(logging.INFO)
    try:
        fname.parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(fname, overwrite=True) as scratch:
            if not entry.sha256:
                return RECIPES[entry.dataset](Path(entry.file), scratch)
            pooch.HTTPDownloader(shown, timeout=_TIMEOUT)(source, str(scratch), None)
            if pooch.file_hash(str(scratch)) != entry.sha256:
                raise RequestException("it has the wrong checksum, and was discarded")
    except RequestException as error:
        raise ConnectionError(
            f"{entry.file} could not be fetched ({type(error).__name__}: {error}). "
            f"Check the network and any proxy, or {remedy} by other means."
        ) from error
    except OSError as error:
        raise OSError(
            f"{fname} cannot be written ({error}). Name another folder in path or in "
            f"{_SETTING}."
        ) from error
