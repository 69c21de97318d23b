"""Versions 1 and 2 of KalmanEMInverse."""

import numpy as np

from ..encoding import Record
from .covariance import covariance
from .fields import take

_SETTINGS = (
    "loose depth rank tmin tmax input_effect sparsity alpha process_noise learn_noise "
    "initial_state length_scales decim reduction_tol max_iter tol verbose"
)
_REDUCED = "transition gain process_noise sensor_noise initial_covariance".split()


def inverse(old: Record) -> Record:
    """Migrate a KalmanEMInverse."""
    fitted, settings, cov = old["_fitted"], take(old, _SETTINGS), old["noise_cov"]
    head, prior, locked = fitted["head"], fitted["prior"], fitted["locked"]
    gains = (old[name]["sol"]["data"] for name in ("forward", "_forward"))
    if not np.may_share_memory(*gains):  # it was set anew after the fit
        settings["forward"] = old["forward"]
    structured = "__class__" in cov
    reduced = dict(zip(_REDUCED, fitted["reduced"], strict=True))
    return dict(
        settings=settings,
        forward=old["_forward"],
        noise_covariance=None if structured else cov,
        structured_noise=covariance(cov) if structured else None,
        channels=old["ch_names_"],
        compensation_grade=fitted["compensation"],
        lowpass=fitted["lowpass"],
        timing=take(fitted["timing"], "sfreq decim lags", centered="center"),
        whitener=take(fitted["whitener"], "matrix colorer", channels="names"),
        sources=take(
            head,
            "gain spacing",
            orientation_roots="frames",
            depth_weights="depth",
            positions="points",
        ),
        kernels=take(head["kernels"], "distances weights", length_scales="scales"),
        dynamics=take(
            fitted["parameters"],
            "alpha initial_scale inputs",
            process_noise="q",
            sensor_noise="noise",
        ),
        step=fitted["timing"]["decim"],
        rhythms=None,
        reduction_tol=fitted["reduction_tol"],
        filter=None,
        separable=prior and take(prior, "variances basis") | reduced,
        sparsity=prior and old["sparsity"],
        cv_score=None,
        response=locked and _response(locked),
        objective=old["objective_"],
        log_likelihood=old["log_likelihood_"],
        explained_variance=old["explained_variance_"],
    )


def to_version_3(record: Record) -> Record:
    """Add what was implied: a window without a baseline, cosines, and no regressors."""
    timing, found, locked = record["timing"], record["filter"], record["response"]
    onset, centered = int(timing["lags"][0]), timing["centered"]
    return record | dict(
        timing=timing | dict(onset=onset, trials_centered=centered),
        filter=found and found | dict(sines=False),
        components=None,
        response=locked and locked | dict(regressors=[], regressor_scales=np.ones(0)),
    )


def to_version_4(record: Record) -> Record:
    """Mark the sources as bound to the grid, and let names pool as they did."""
    found, locked = record["components"], record["response"]
    record = record | dict(response=locked and locked | dict(of_averages=False))
    return record | dict(components=found and found | dict(on_grid=True))


def _response(locked: Record) -> Record:
    record = take(locked, "conditions counts samples tmin events")
    record["codes"], found = np.array(locked["codes"]), locked["response"]
    if isinstance(found, np.ndarray):
        return record | dict(currents=found, posterior=None)
    posterior = take(found, "fields basis weights information", variances="prior")
    return record | dict(currents=None, posterior=posterior)
