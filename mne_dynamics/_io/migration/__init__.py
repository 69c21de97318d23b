"""Files of older format versions, as records of the present one.

A file of version 1 holds a JSON tree of the classes and attributes of release 0.1.0.
Here each object is read as a dict of its attributes, with its class's name under
``"__class__"``, and one module a method maps those dicts to records of version 2.
``upgrade`` takes those on, a version at a time. Nothing here imports a method, so its
classes are free to change.
"""

import json
from collections.abc import Callable
from typing import Any

import mne
import numpy as np

from ..encoding import Record, decode
from . import blind, covariance, emg, inverse, mvar

_MIGRATIONS = dict(
    BlindIdentification=blind.identification,
    EMGOnsetDetector=emg.detector,
    KalmanEMInverse=inverse.inverse,
    MVAR=mvar.static,
    SlidingMVAR=mvar.sliding,
    SOBI=blind.sobi,
    StructuredNoiseCovariance=covariance.covariance,
)
# For each version, the step that leads to it, for each kind whose record changed. A
# record that holds another, as MVARICA holds an MVAR, must pass the step on.
_UPGRADES: dict[int, dict[str, Callable[[Record], Record]]] = {
    3: dict(
        KalmanEMInverse=inverse.to_version_3,
        MVAR=mvar.to_version_3,
        MVARICA=mvar.mvarica_to_version_3,
        SlidingMVAR=mvar.to_version_3,
    ),
    4: dict(
        GroupInverse=lambda record: record | dict(regressors=[], of_averages=False),
        KalmanEMInverse=inverse.to_version_4,
        SlidingMVAR=mvar.sliding_to_version_4,
    ),
}


def upgrade(kind: str, record: Record, version: int) -> Record:
    """Take a record through the steps of all later versions."""
    for later, steps in _UPGRADES.items():
        if later > version and kind in steps:
            record = steps[kind](record)
    return record


def migrate(tree: str, arrays: list[np.ndarray]) -> tuple[str, Record, Record]:
    """Give the kind of object in a tree, its record, and its old attributes."""

    def read_object(content: list) -> Record:
        name, attributes, items = (decode(part, arrays, older) for part in content)
        return attributes | {"__class__": name, "__items__": items}

    older: dict[str, Any] = dict(object=read_object, info=_read_info)
    old = decode(json.loads(tree), arrays, older)
    return old["__class__"], _MIGRATIONS[old["__class__"]](old), old


def _read_info(content: dict) -> mne.Info:
    """Read an info, less the cross-talk matrix of SSS, of which just a repr was kept.

    With that text in its place, MNE could not save the info.
    """
    content.pop("cross_talk", None)
    for step in content.get("proc_history", []):
        if "sss_ctc" in step.get("max_info", {}):
            step["max_info"]["sss_ctc"] = {}
    return mne.Info.from_json_dict(content)
