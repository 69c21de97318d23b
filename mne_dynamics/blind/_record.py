"""SOBI and BlindIdentification as the records of files."""

from .._io.schema import ICA_FIELDS, Codec, EstimatorSchema, Schema
from .._io.storage import FileName, read_object, register
from ._correlations import Correlations
from ._identification import BlindIdentification
from ._paths import Paths
from ._realization import Innovations
from ._sobi import SOBI

_SOBI = EstimatorSchema(SOBI, lags="lags_", **ICA_FIELDS)
_SITES = Codec(
    lambda sites: [dict(name=name, channels=sites[name]) for name in sites],
    lambda rows: {row["name"]: row["channels"] for row in rows},
)
_RATIOS = Codec(
    lambda ratios: [
        dict(source=source, target=target, numerator=above, denominator=below)
        for (source, target), (above, below) in ratios.items()
    ],
    lambda rows: {
        (row["source"], row["target"]): (row["numerator"], row["denominator"])
        for row in rows
    },
)
_MODEL = Schema(Innovations, "A B C stabilized", innovation_covariance="cov")
_PATHS = Schema(
    Paths, standardized_model=("model", _MODEL), reduced_paths=("ratios", _RATIOS)
)
_SUMS = Schema(Correlations, "counts truncated", products="grams")
_CORRELATIONS = Codec(
    lambda sums: dict(correlations=_SUMS.write(sums)),
    lambda record: _SUMS.read(record["correlations"], n=len(record["sites"])),
)
_IDENTIFICATION = EstimatorSchema(
    BlindIdentification,
    ("_paths", _PATHS),
    ("_correlations", _CORRELATIONS),
    sfreq="_sfreq",
    channels="_names",
    compensation_grade="_compensation",
    sites=("_sites", _SITES),
    site_weights="_matrix",
    site_std="_std",
    sensor_noise="sensor_noise_",
    model=dict(A="A_", B="B_", C="C_", innovation_covariance="innovation_cov_"),
    reduced="_reduced",
    singular_values="singular_values_",
    innovation_correlation="innovation_correlation_",
    zero_radius="zero_radius_",
    order_spread="order_spread_",
    separation=("sobi_", _SOBI),
    remixed_components="components_",
)
register("SOBI", SOBI, _SOBI)
register("BlindIdentification", BlindIdentification, _IDENTIFICATION)


def read_blind_identification(fname: FileName) -> BlindIdentification:
    """Read a fitted :class:`BlindIdentification`.

    Parameters
    ----------
    fname : path-like
        A file written by :meth:`BlindIdentification.save`.

    Returns
    -------
    identification : BlindIdentification
        The fitted model.
    """
    return read_object(fname, BlindIdentification)


def read_sobi(fname: FileName) -> SOBI:
    """Read a fitted :class:`SOBI`.

    Parameters
    ----------
    fname : path-like
        An HDF5 file written by :meth:`SOBI.save`.

    Returns
    -------
    sobi : SOBI
        The decomposition.
    """
    return read_object(fname, SOBI)
