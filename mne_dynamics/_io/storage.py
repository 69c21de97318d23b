"""Writing and reading files, whose format ``doc/files.rst`` describes.

A file holds a record: a dict whose fields are named for the file, not for the code.
The ``_record`` module of each method declares its fields, as a ``schema``.
"""

import os
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import BytesIO
from pathlib import Path
from typing import Any, TypeVar
from uuid import uuid4

import h5io
import h5py

from .._utils.base import Estimator
from .encoding import Record, pack, unpack
from .migration import migrate, upgrade
from .schema import Codec, Schema

FORMAT_VERSION = 4
FileName = str | os.PathLike
_TITLE = "mne_dynamics"
_Class = TypeVar("_Class")
# What h5io, or the reader of a record, raises for content that it does not expect.
_DAMAGE = OSError, ValueError, LookupError, TypeError, RuntimeError, AttributeError


_KINDS: dict[type, tuple[str, Codec | Schema]] = {}


def register(kind: str, cls: type, codec: Codec | Schema) -> None:
    """Let a class be saved, under a ``kind`` that never changes."""
    _KINDS[cls] = kind, codec


def record_of(cls: type) -> Codec | Schema:
    """Find the schema of a registered class, for an object that holds one."""
    return _KINDS[cls][1]


def kind_of(value: Any) -> tuple[str, Codec | Schema]:
    """Find the kind and the schema of an object, which a subclass inherits."""
    return next(_KINDS[cls] for cls in type(value).__mro__ if cls in _KINDS)


@contextmanager
def atomic_path(fname: FileName, overwrite: bool) -> Iterator[Path]:
    """Give a scratch path that replaces ``fname`` only if writing it succeeds."""
    path = Path(fname).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder: give the name of a file.")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Pass overwrite=True to replace it.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist: create it.")
    target = path.resolve()
    # Not a TemporaryDirectory: on Windows that has a private access list, which a
    # file keeps when it is moved out. A plain folder hands on those of its parent.
    folder = target.with_name(f".{uuid4().hex[:12]}")
    folder.mkdir()
    try:
        if target.exists():
            # The new content of a private file must not be exposed meanwhile.
            with suppress(OSError):  # on a file system that has no permissions
                folder.chmod(folder.stat().st_mode & ~(stat.S_IRWXG | stat.S_IRWXO))
        scratch = folder / path.name
        yield scratch
        with scratch.open("r+b") as file:  # some file systems run out of room only now
            os.fsync(file.fileno())
        if target.exists():
            if hasattr(os, "chown"):
                with suppress(OSError):  # for a group that the user is not in
                    os.chown(scratch, -1, target.stat().st_gid)
            shutil.copymode(target, scratch)
        scratch.replace(target)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def write_object(fname: FileName, value: Any, overwrite: bool) -> None:
    """Write an object of a registered class."""
    kind, schema = kind_of(value)
    with atomic_path(fname, overwrite) as path:
        record = schema.write(value)
        content = dict(
            version=FORMAT_VERSION,
            kind=kind,
            record=pack(record),
            extras=pack(_added(vars(value), schema.read(record))),
        )
        # HDF5 crashes the interpreter on a full disk, so Python does the writing.
        with h5py.File(image := BytesIO(), "w") as file:
            h5io.write_hdf5(file, content, title=_TITLE, compression=1)
        path.write_bytes(image.getbuffer())


class SavedEstimator(Estimator):
    """An estimator of a registered class."""

    def save(self, fname: FileName, overwrite: bool = False) -> None:
        """Save the settings and the fit to an HDF5 file.

        Parameters
        ----------
        fname : path-like
            The file name, usually ending in ``.h5``.
        overwrite : bool
            Whether to replace an existing file. A failed save leaves it intact.
        """
        self._check_fitted()
        write_object(fname, self, overwrite)


def read_object(fname: FileName, cls: type[_Class]) -> _Class:
    """Read an object of a registered class."""
    path, (wanted, schema) = Path(fname).expanduser(), _KINDS[cls]
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    with _reading(path, wanted):
        content = h5io.read_hdf5(path, title=_TITLE)
        version, kind = int(content["version"]), str(content["kind"])
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} "
            "that this release reads. Upgrade mne_dynamics."
        )
    with _reading(path, wanted):
        if version == 1:
            kind, record, extras = migrate(content["tree"], content["arrays"])
        else:
            record, extras = unpack(content["record"]), unpack(content["extras"])
        if kind == wanted:
            # Whatever the header says, a record of another kind lacks fields here.
            value = schema.read(upgrade(kind, record, version))
            vars(value).update(_added(extras, value))
            return value
    raise ValueError(
        f"{path} holds a {kind}, not a {wanted}. Use the reader for {kind}."
    )


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        if "unable to lock" in str(error).lower():
            raise OSError(
                f"{path} is locked. Close it in the program that is writing to it. On "
                "a file system without locks, set HDF5_USE_FILE_LOCKING=FALSE."
            ) from error
        if isinstance(error, OSError) and error.errno:  # from the system, not the file
            raise
        if path.name.endswith((".fif", ".fif.gz")):
            raise ValueError(
                f"{path} was not written by mne_dynamics as HDF5. A FIF file is for "
                f"MNE's own readers; a whole {kind} is saved to a .h5 name."
            ) from error
        raise ValueError(
            f"{path} is truncated, damaged, or was not written by mne_dynamics. Read "
            f"a file made by {kind}.save."
        ) from error


def _added(attributes: Record, rebuilt: Any) -> Record:
    """Pick the attributes that a user gave an object, which its record lacks."""
    known = set(dir(rebuilt))
    return {
        name: item
        for name, item in attributes.items()
        if not name.startswith("_") and name not in known
    }
