"""MVARICA as the record of a file."""

from .._ica import ica_record, restore_ica
from .._io.encoding import Record
from .._io.storage import FileName, format_for, read_object, register, settings_of
from ..mvar import MVAR
from ._mvarica import MVARICA


def mvarica_to_record(ica: MVARICA) -> Record:
    """Describe an MVARICA."""
    own = dict(
        settings=settings_of(ica, MVARICA), mvar=format_for(MVAR).to_record(ica.mvar_)
    )
    return ica_record(ica) | own


def mvarica_from_record(record: Record) -> MVARICA:
    """Rebuild an MVARICA."""
    ica = MVARICA(**record["settings"])
    restore_ica(ica, record)
    ica.mvar_ = format_for(MVAR).from_record(record["mvar"])
    return ica


register("MVARICA", MVARICA, mvarica_to_record, mvarica_from_record)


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
