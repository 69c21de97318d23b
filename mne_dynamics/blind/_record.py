"""SOBI and BlindIdentification as the records of files."""

from .._ica import ica_record, restore_ica
from .._io.encoding import Record
from .._io.storage import FileName, read_object, register, settings_of
from ._correlations import Correlations
from ._identification import BlindIdentification
from ._realization import Innovations
from ._reduction import Paths
from ._sobi import SOBI


def sobi_to_record(sobi: SOBI) -> Record:
    """Describe a SOBI."""
    return ica_record(sobi) | dict(settings=settings_of(sobi, SOBI), lags=sobi.lags_)


def sobi_from_record(record: Record) -> SOBI:
    """Rebuild a SOBI."""
    sobi = SOBI(**record["settings"])
    restore_ica(sobi, record)
    sobi.lags_ = record["lags"]
    return sobi


def identification_to_record(fit: BlindIdentification) -> Record:
    """Describe a BlindIdentification."""
    model, correlations = fit._paths.model, fit._correlations
    return dict(
        settings=settings_of(fit, BlindIdentification),
        sfreq=fit._sfreq,
        channels=fit._names,
        compensation_grade=fit._compensation,
        sites=[dict(name=name, channels=fit._sites[name]) for name in fit._sites],
        site_weights=fit._matrix,
        site_std=fit._std,
        sensor_noise=fit.sensor_noise_,
        model=dict(
            A=fit.A_, B=fit.B_, C=fit.C_, innovation_covariance=fit.innovation_cov_
        ),
        standardized_model=dict(
            A=model.A,
            B=model.B,
            C=model.C,
            innovation_covariance=model.cov,
            stabilized=model.stabilized,
        ),
        reduced=bool(fit._reduced),
        reduced_paths=[
            dict(source=source, target=target, numerator=above, denominator=below)
            for (source, target), (above, below) in fit._paths.ratios.items()
        ],
        correlations=dict(
            products=correlations.grams,
            counts=correlations.counts,
            truncated=correlations.truncated,
        ),
        singular_values=fit.singular_values_,
        innovation_correlation=fit.innovation_correlation_,
        zero_radius=fit.zero_radius_,
        order_spread=fit.order_spread_,
        separation=None if fit.sobi_ is None else sobi_to_record(fit.sobi_),
        remixed_components=fit.components_,
    )


def identification_from_record(record: Record) -> BlindIdentification:
    """Rebuild a BlindIdentification."""
    fit = BlindIdentification(**record["settings"])
    fit._sfreq, fit._names = record["sfreq"], record["channels"]
    fit._compensation = record["compensation_grade"]
    fit._sites = {site["name"]: site["channels"] for site in record["sites"]}
    fit._matrix, fit._std = record["site_weights"], record["site_std"]
    model, fit.sensor_noise_ = record["model"], record["sensor_noise"]
    fit.A_, fit.B_, fit.C_ = model["A"], model["B"], model["C"]
    fit.innovation_cov_, fit.order_ = model["innovation_covariance"], len(fit.A_)
    model = record["standardized_model"]
    innovations = Innovations(
        A=model["A"],
        B=model["B"],
        C=model["C"],
        cov=model["innovation_covariance"],
        stabilized=model["stabilized"],
    )
    ratios = {
        (path["source"], path["target"]): (path["numerator"], path["denominator"])
        for path in record["reduced_paths"]
    }
    fit._paths, fit._reduced = Paths(innovations, ratios), record["reduced"]
    sums = record["correlations"]
    fit._correlations = Correlations(
        sums["products"], sums["counts"], len(fit._sites), sums["truncated"]
    )
    fit.singular_values_ = record["singular_values"]
    fit.innovation_correlation_ = record["innovation_correlation"]
    fit.zero_radius_, fit.order_spread_ = record["zero_radius"], record["order_spread"]
    fit.sobi_ = record["separation"] and sobi_from_record(record["separation"])
    fit.components_, fit.ch_names_ = record["remixed_components"], list(fit._sites)
    return fit


register("SOBI", SOBI, sobi_to_record, sobi_from_record)
register(
    "BlindIdentification",
    BlindIdentification,
    identification_to_record,
    identification_from_record,
)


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
