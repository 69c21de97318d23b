"""MVARICA as the record of a file."""

from .._io.schema import ICA_FIELDS, EstimatorSchema
from .._io.storage import FileName, read_object, record_of, register
from ..mvar import MVAR
from ._mvarica import MVARICA

_MVARICA = EstimatorSchema(MVARICA, mvar=("mvar_", record_of(MVAR)), **ICA_FIELDS)
register("MVARICA", MVARICA, _MVARICA)


def read_mvarica(fname: FileName) -> MVARICA:
    """Read a fitted :class:`MVARICA`.

    Parameters
    ----------
    fname : path-like
        An HDF5 file written by :meth:`MVARICA.save`.

    Returns
    -------
    ica : MVARICA
        The decomposition, with the model of its sources.
    """
    return read_object(fname, MVARICA)
