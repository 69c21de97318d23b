"""Records as trees that h5io can write, with settings and MNE's objects as JSON.

Numbers, text, numeric arrays and dicts of named fields go into a file as they are.
Anything else becomes a group with an ``_encoding``. In JSON, a value is a scalar or
a ``[tag, content]`` pair. A tag that a release has written keeps its meaning.
"""

import json
import os
from collections.abc import Callable, Mapping, Sequence
from datetime import date, datetime
from numbers import Integral, Real
from typing import Any

import mne
import numpy as np
from scipy import sparse

Record = dict[str, Any]
_NUMERIC = "biufc"
# Thousands of small datasets are slow in HDF5. So short arrays, such as the
# positions of sensors, are written out, and long lists of arrays are joined.
_MAX_WRITTEN_OUT = 16
_MIN_JOINED = 50


def pack(value: Any) -> Any:
    """Turn a record, or one of its fields, into what h5io writes."""
    if isinstance(value, np.generic):
        value = value.item()
    if type(value) is bool:
        return np.bool_(value)
    if value is None or type(value) is float or (type(value) is str and value):
        return value
    if type(value) is int and abs(value) < 2**63:
        return value
    if type(value) is np.ndarray and value.ndim and value.dtype.kind in _NUMERIC:
        return value
    if type(value) is dict and all(map(_is_field_name, value)):
        return {name: pack(item) for name, item in value.items()}
    if type(value) is list and value and all(type(item) is dict for item in value):
        return [pack(item) for item in value]
    if type(value) is list and all(isinstance(item, str) for item in value):
        return np.array(value, np.dtypes.StringDType())
    arrays: list[np.ndarray] = []
    text = json.dumps(encode(value, arrays))
    return dict(_encoding="json", json=text, arrays=arrays)


def unpack(node: Any) -> Any:
    """Undo :func:`pack`."""
    if isinstance(node, dict):
        if "_encoding" in node:
            return decode(json.loads(node["json"]), node["arrays"])
        return {name: unpack(item) for name, item in node.items()}
    if isinstance(node, list):
        return [unpack(item) for item in node]
    if isinstance(node, np.ndarray) and node.dtype.kind not in _NUMERIC:
        return node.tolist()
    return node.item() if isinstance(node, np.generic) else node


def _is_field_name(key: Any) -> bool:
    return isinstance(key, str) and key.isidentifier() and not key.startswith("_")


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """Turn a value into JSON, which refers to large ``arrays`` by number."""

    def each(items: Any) -> list:
        return [encode(item, arrays) for item in items]

    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    # These sequences would come back as other numbers, or not at all.
    dated = isinstance(value, np.ndarray) and value.dtype.kind in "mM"
    if dated or isinstance(value, bytes | np.ma.MaskedArray):
        raise _refusal(value)
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in _NUMERIC:
            return ["text_array", each(np.atleast_1d(value).tolist())]
        if value.size <= _MAX_WRITTEN_OUT and value.dtype.kind != "c":
            items = value.ravel().tolist()
            return ["short_array", each([items, value.dtype.str, value.shape])]
        index = next((k for k, seen in enumerate(arrays) if seen is value), len(arrays))
        if index == len(arrays):
            arrays.append(value if value.ndim else value.reshape(1))
        return ["array", [index, value.shape]]
    if sparse.issparse(value):
        tag = "sparse_columns" if value.format == "csc" else "sparse"
        matrix = value if value.format == "csc" else sparse.csr_array(value)
        return [tag, each([matrix.data, matrix.indices, matrix.indptr, matrix.shape])]
    if isinstance(value, mne.Info):
        # Info.to_json_dict would turn the sparse matrix of an SSS record into text.
        return ["measurement_info", each(value.items())]
    if isinstance(value, mne.Annotations):
        texts, channels = value.description.tolist(), value.ch_names.tolist()
        parts = value.onset, value.duration, texts, value.orig_time, channels
        return ["annotations", each([*parts, [dict(row) for row in value.extras]])]
    if isinstance(value, mne.SourceSpaces):
        return ["src", each([list(value), dict(value.info)])]
    if isinstance(value, mne.Covariance):
        # As in FIF, the scikit-learn object that MNE leaves in it is not kept.
        return ["covariance", each(kv for kv in value.items() if kv[0] != "estimator")]
    if isinstance(value, Mapping):
        known = (tag for tag, cls in _DICTS.items() if isinstance(value, cls))
        return [next(known, "dict"), each(value.items())]
    if isinstance(value, list) and len(value) > _MIN_JOINED:
        if all(isinstance(item, np.ndarray) and item.ndim == 1 for item in value):
            ends = np.cumsum([len(item) for item in value])
            return ["ragged", each([np.concatenate(value), ends[:-1]])]
    if isinstance(value, Sequence):
        return ["tuple" if isinstance(value, tuple) else "list", each(value)]
    if isinstance(value, slice):
        return ["slice", each([value.start, value.stop, value.step])]
    if isinstance(value, date):
        tag = "datetime" if isinstance(value, datetime) else "date"
        return [tag, value.isoformat()]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, np.random.Generator):
        return ["generator", each([value.bit_generator.state])]
    if isinstance(value, np.random.RandomState):
        return ["random_state", each([value.get_state(legacy=False)])]
    if isinstance(value, np.random.SeedSequence):
        return ["seed_sequence", each([value.state])]
    if hasattr(value, "__array__") and np.ndim(value) <= 1:  # such as a pandas Index
        return encode(np.asarray(value).tolist(), arrays)
    raise _refusal(value)


def _refusal(value: Any) -> TypeError:
    return TypeError(
        f"A value of type {type(value).__name__} cannot be saved. Use numbers, text, "
        "or lists, dicts and plain arrays of them."
    )


def decode(
    node: Any, arrays: list[np.ndarray], older: Mapping[str, Callable] | None = None
) -> Any:
    """Undo :func:`encode`. ``older`` reads the content of tags no longer written."""
    if not isinstance(node, list):
        return node
    tag, content = node
    if older and tag in older:
        return older[tag](content)
    if tag == "array":
        return arrays[content[0]].reshape(content[1])
    if tag in ("date", "datetime"):
        return (date if tag == "date" else datetime).fromisoformat(content)
    parts = [decode(item, arrays, older) for item in content]
    return as_mne_dict(_DICTS[tag], parts) if tag in _DICTS else _BUILDERS[tag](*parts)


def as_mne_dict(cls: Any, items: Any) -> Any:
    """Fill one of MNE's dict classes, whose constructors take only some keys."""
    mapping = dict.__new__(cls)
    dict.update(mapping, items)
    return mapping


def _generator(state: dict) -> np.random.Generator:
    kinds = {cls.__name__: cls for cls in np.random.BitGenerator.__subclasses__()}
    bits: Any = kinds[state["bit_generator"]]()
    bits.state = state
    return np.random.Generator(bits)


def _random_state(state: dict) -> np.random.RandomState:
    random = np.random.RandomState(_generator(state).bit_generator)
    random.set_state(state)
    return random


_DICTS: dict[str, Any] = dict(
    forward=mne.Forward,
    covariance=mne.Covariance,
    projection=mne.Projection,
    transform=mne.transforms.Transform,
    dict=dict,
)
_BUILDERS: dict[str, Any] = dict(
    list=lambda *items: list(items),
    tuple=lambda *items: items,
    text_array=lambda *items: np.array(items),
    short_array=lambda items, dtype, shape: np.array(items, dtype).reshape(shape),
    slice=slice,
    sparse=lambda *parts: sparse.csr_array(parts[:3], shape=parts[3]),
    sparse_columns=lambda *parts: sparse.csc_array(parts[:3], shape=parts[3]),
    ragged=np.split,
    measurement_info=lambda *items: mne.Info(dict(items)),
    src=mne.SourceSpaces,
    annotations=lambda *parts: mne.Annotations(
        *parts[:5], extras=parts[5] if parts[5:] else None
    ),
    generator=_generator,
    random_state=_random_state,
    seed_sequence=lambda state: np.random.SeedSequence(**state),
)
