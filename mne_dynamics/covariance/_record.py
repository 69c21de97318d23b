"""StructuredNoiseCovariance as the record of a file."""

import mne

from .._ar.temporal import Temporal
from .._io.encoding import Record, as_mne_dict
from .._io.schema import Codec, Schema, each
from .._io.storage import FileName, read_object, register
from .._noise.model import NoiseModel
from .._noise.structure import Structure
from ._covariance import StructuredNoiseCovariance, with_structure

_MODEL = Schema(
    NoiseModel,
    "unmixing log_volume groups",
    patterns="mixing",
    temporal=("temporal", each(Schema(Temporal, "reflections matrix"))),
)
_STRUCTURE = Schema(
    Structure,
    "settings selection scales centered sfreq window",
    ("model", _MODEL),
    channels="names",
    spatial_covariance="marginal",
    compensation_grade="compensation",
)


def _write(cov: StructuredNoiseCovariance) -> Record:
    plain = as_mne_dict(mne.Covariance, cov)
    return _STRUCTURE.write(cov._structure) | dict(covariance=plain)


def _read(record: Record) -> StructuredNoiseCovariance:
    return with_structure(record["covariance"], _STRUCTURE.read(record))


register("StructuredNoiseCovariance", StructuredNoiseCovariance, Codec(_write, _read))


def read_structured_covariance(fname: FileName) -> StructuredNoiseCovariance:
    """Read a :class:`StructuredNoiseCovariance`.

    Parameters
    ----------
    fname : path-like
        An HDF5 file written by :meth:`StructuredNoiseCovariance.save`.

    Returns
    -------
    cov : StructuredNoiseCovariance
        The covariance.
    """
    return read_object(fname, StructuredNoiseCovariance)
