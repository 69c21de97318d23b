"""StructuredNoiseCovariance as the record of a file."""

import mne

from .._ar.temporal import Temporal
from .._io.encoding import Record, as_mne_dict
from .._io.storage import FileName, read_object, register
from .._noise.model import NoiseModel
from .._noise.structure import Structure
from ._covariance import StructuredNoiseCovariance


def to_record(cov: StructuredNoiseCovariance) -> Record:
    """Describe a covariance."""
    structure, model = cov._structure, cov._structure.model
    settings = dict(structure.settings)
    selection = settings.pop("selection")
    return dict(
        covariance=as_mne_dict(mne.Covariance, cov),
        settings=settings,
        selection=selection,
        channels=structure.names,
        spatial_covariance=structure.marginal,
        scales=structure.scales,
        centered=structure.centered,
        sfreq=structure.sfreq,
        window=structure.window,
        compensation_grade=structure.compensation,
        patterns=model.mixing,
        unmixing=model.unmixing,
        log_volume=model.log_volume,
        groups=model.groups,
        temporal=[
            dict(reflections=each.reflections, matrix=each.matrix)
            for each in model.temporal
        ],
    )


def from_record(record: Record) -> StructuredNoiseCovariance:
    """Rebuild a covariance."""
    model = NoiseModel(
        unmixing=record["unmixing"],
        mixing=record["patterns"],
        groups=record["groups"],
        temporal=[Temporal(t["reflections"], t["matrix"]) for t in record["temporal"]],
        log_volume=record["log_volume"],
    )
    cov = as_mne_dict(StructuredNoiseCovariance, record["covariance"])
    cov._structure = Structure(
        model=model,
        names=record["channels"],
        marginal=record["spatial_covariance"],
        scales=record["scales"],
        centered=record["centered"],
        sfreq=record["sfreq"],
        window=record["window"],
        settings=record["settings"] | dict(selection=record["selection"]),
        compensation=record["compensation_grade"],
    )
    return cov


register("StructuredNoiseCovariance", StructuredNoiseCovariance, to_record, from_record)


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
