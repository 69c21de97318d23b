"""The file format of fitted objects.

A file is HDF5, written by h5io under the title ``mne_dynamics``. It holds the
format ``version``, the ``kind`` of object, its attributes as a JSON ``tree``, and
the ``arrays`` to which that tree refers by number. Only the classes named here or
marked :func:`storable` are ever built from a file.

The attribute names of storable classes are part of the format: to change one,
raise ``FORMAT_VERSION`` and migrate older trees in :func:`read_object`.
"""

import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any, TypeVar

import h5io
import mne
import numpy as np
from scipy import sparse

FORMAT_VERSION = 1
FileName = str | os.PathLike
_TITLE = "mne_dynamics"
_Class = TypeVar("_Class")
_STORABLE: dict[str, type] = {}


def storable(cls: type[_Class]) -> type[_Class]:
    """Allow the instances of a class in files, attribute by attribute."""
    _STORABLE[cls.__name__] = cls
    return cls


@contextmanager
def atomic_path(fname: FileName, overwrite: bool) -> Iterator[Path]:
    """Give a scratch path that replaces ``fname`` only if writing it succeeds."""
    path = Path(fname).expanduser()
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Pass overwrite=True to replace it.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist: create it.")
    scratch = path.with_name(f".{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield scratch
        scratch.replace(path.resolve())
    finally:
        scratch.unlink(missing_ok=True)


def write_object(fname: FileName, value: Any, overwrite: bool) -> None:
    """Write a storable object."""
    with atomic_path(fname, overwrite) as path:
        arrays: list[np.ndarray] = []
        tree = json.dumps(_encode(value, arrays))
        content = dict(
            version=FORMAT_VERSION, kind=_storable_name(value), tree=tree, arrays=arrays
        )
        h5io.write_hdf5(path, content, title=_TITLE, compression=1)


def read_object(fname: FileName, cls: type[_Class]) -> _Class:
    """Read an object of the given class."""
    path = Path(fname).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    damaged = (
        f"{path} is truncated, damaged, or was not written by mne_dynamics. Read a "
        f"file made by {cls.__name__}.save."
    )
    try:
        content = h5io.read_hdf5(path, title=_TITLE)
        version, kind = int(content["version"]), content["kind"]
    except PermissionError:
        raise
    except (OSError, ValueError, LookupError, TypeError, RuntimeError) as error:
        raise ValueError(damaged) from error
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} "
            "that this release reads. Upgrade mne_dynamics."
        )
    if kind != cls.__name__:
        raise ValueError(
            f"{path} holds a {kind}, not a {cls.__name__}. Use the reader for {kind}."
        )
    try:
        return _decode(json.loads(content["tree"]), content["arrays"])
    except (ValueError, LookupError, TypeError) as error:
        raise ValueError(damaged) from error


def _storable_name(value: Any) -> str | None:
    known = (cls for cls in type(value).__mro__ if cls in _STORABLE.values())
    return next((cls.__name__ for cls in known), None)


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """Turn a value into a JSON scalar or a ``[tag, content]`` pair."""

    def each(items: Any) -> list:
        return [_encode(item, arrays) for item in items]

    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if name := _storable_name(value):
        items = dict(value) if isinstance(value, dict) else None
        return ["object", each([name, vars(value), items])]
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in "biufc":
            return ["text_array", each(value.tolist())]
        index = next((k for k, seen in enumerate(arrays) if seen is value), len(arrays))
        if index == len(arrays):
            arrays.append(value if value.ndim else value.reshape(1))
        return ["array", [index, value.shape]]
    if sparse.issparse(value):
        csr = sparse.csr_array(value)
        return ["sparse", each([csr.data, csr.indices, csr.indptr, csr.shape])]
    if isinstance(value, mne.Info):
        return ["info", value.to_json_dict()]
    if isinstance(value, mne.Annotations):
        fields = "onset duration description orig_time ch_names".split()
        return ["annotations", each(getattr(value, field) for field in fields)]
    if isinstance(value, mne.SourceSpaces):
        return ["src", each([list(value), dict(value.info)])]
    if isinstance(value, mne.Covariance):
        # As in FIF, the scikit-learn object that MNE leaves in it is not kept.
        return ["covariance", each(kv for kv in value.items() if kv[0] != "estimator")]
    if isinstance(value, dict):
        known = (tag for tag, cls in _DICTS.items() if isinstance(value, cls))
        return [next(known), each(value.items())]
    if isinstance(value, list) and len(value) > 50:
        # Thousands of small datasets, such as cortical patches, are slow in HDF5.
        if all(isinstance(item, np.ndarray) and item.ndim == 1 for item in value):
            ends = np.cumsum([len(item) for item in value])
            return ["ragged", each([np.concatenate(value), ends[:-1]])]
    if isinstance(value, list | tuple | range):
        return ["tuple" if isinstance(value, tuple) else "list", each(value)]
    if isinstance(value, slice):
        return ["slice", each([value.start, value.stop, value.step])]
    if isinstance(value, datetime):
        return ["datetime", value.isoformat()]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, np.random.Generator):
        return ["generator", each([value.bit_generator.state])]
    raise TypeError(f"A setting of type {type(value).__name__} cannot be saved.")


_DICTS: dict[str, Any] = dict(
    forward=mne.Forward,
    covariance=mne.Covariance,
    projection=mne.Projection,
    transform=mne.transforms.Transform,
    dict=dict,
)


def _decode(node: Any, arrays: list[np.ndarray]) -> Any:
    if not isinstance(node, list):
        return node
    tag, content = node
    if tag == "array":
        return arrays[content[0]].reshape(content[1])
    if tag == "info":
        return mne.Info.from_json_dict(content)
    if tag == "datetime":
        return datetime.fromisoformat(content)
    parts = [_decode(item, arrays) for item in content]
    if tag in _DICTS:
        mapping = dict.__new__(_DICTS[tag])
        dict.update(mapping, parts)
        return mapping
    if tag == "object":
        cls: Any = _STORABLE[parts[0]]
        value = cls.__new__(cls)
        vars(value).update(parts[1])
        if parts[2] is not None:
            dict.update(value, parts[2])
        return value
    return _BUILDERS[tag](*parts)


def _generator(state: dict) -> np.random.Generator:
    kinds = {cls.__name__: cls for cls in np.random.BitGenerator.__subclasses__()}
    bits: Any = kinds[state["bit_generator"]]()
    bits.state = state
    return np.random.Generator(bits)


_BUILDERS: dict[str, Any] = dict(
    list=lambda *items: list(items),
    tuple=lambda *items: items,
    text_array=lambda *items: np.array(items),
    slice=slice,
    sparse=lambda *parts: sparse.csr_array(parts[:3], shape=parts[3]),
    ragged=np.split,
    src=mne.SourceSpaces,
    annotations=mne.Annotations,
    generator=_generator,
)
