"""Fitting dipoles to an average."""

from typing import Any

import mne
import numpy as np

from .._ar.temporal import FLOOR, Temporal
from .._data.instances import with_data
from .._data.montage import source_channels
from .._data.noise_level import MIN_BASELINE, belies_noise, without_pulses
from .._data.segments import Segments
from .._data.spans import time_slice
from .._data.subspace import make_projector
from .._data.whitening import make_whitener
from .._noise.model import NoiseModel
from .._noise.structure import temporal_structure
from .._utils.checks import check_average, check_int, check_option, check_type
from .._utils.limits import check_size
from .._utils.log import Verbose, logged, logger
from ._evidence import Evidence, list_widths, make_evidences, smooth_basis
from ._lead_field import HeadModel, LeadField
from ._search import PRIOR_STD, DipoleSearch, Posterior, posteriors

_MAX_LEVEL = 0.05  # of a corrected baseline, over its standard deviation


@logged
def fit_dipoles(
    evoked: mne.Evoked,
    cov: mne.Covariance,
    bem: Any,
    trans: Any = None,
    *,
    n_dipoles: int = 1,
    tmin: float | None = None,
    tmax: float | None = None,
    orientation: str = "fixed",
    verbose: Verbose = None,
) -> tuple[list[mne.Dipole], mne.Evoked]:
    """Fit dipoles that keep their positions over a window.

    The likelihood is that of the noise in space and time. Time courses have a
    smoothness prior, whose width and size are learned.

    Parameters
    ----------
    evoked : mne.Evoked
        The average. Its baseline is honoured. So is its ``nave``, unless the noise
        before the stimulus is off by a factor of 2 or more, as in a grand average:
        that noise is then used.
    cov : StructuredNoiseCovariance | mne.Covariance
        The noise of single trials. A plain covariance is white in time.
    bem : mne.bem.ConductorModel | path-like
        A sphere or a BEM solution.
    trans : mne.transforms.Transform | path-like | None
        The head-to-MRI transform, which a BEM needs.
    n_dipoles : int
        The number of dipoles.
    tmin, tmax : float | None
        The window, in seconds.
    orientation : "fixed" | "free"
        Whether a dipole keeps its orientation too. If so its amplitude is signed.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    dipoles : list of mne.Dipole
        In head coordinates, the strongest first. ``gof`` is the percentage of the
        spatially whitened data that all of them explain at each time. ``conf`` has
        the 95% limits of the position, in m: ``"depth"``
        away from the centre of the head, ``"long"`` along the dipole, and
        ``"trans"`` across both. ``"vol"`` is the volume of the 95% region, in m³.
    residual : mne.Evoked
        The data in the window, less what the dipoles explain.

    See Also
    --------
    compute_structured_covariance, mne.fit_dipole

    Examples
    --------
    >>> import numpy as np
    >>> import mne_dynamics as md
    >>> info = md.simulation.make_info(meg=None, eeg="biosemi32", sfreq=100)
    >>> forward = md.simulation.make_forward(info, grade=2)
    >>> truth = md.simulation.simulate_evoked(
    ...     forward, info, n_patches=1, radius=0, snr=2, rng=0
    ... )
    >>> cov = md.compute_structured_covariance(truth.epochs, tmax=0, verbose=False)
    >>> evoked, sphere = truth.epochs.average(), md.simulation.make_sphere()
    >>> (dipole,), _ = md.fit_dipoles(evoked, cov, sphere, tmin=0, verbose=False)
    >>> bool(np.linalg.norm(dipole.pos[0] - truth.centers) < 0.005)
    True
    """
    check_type("evoked", evoked, mne.Evoked, "an Evoked")
    check_average(evoked, with_nave=True)
    check_type("cov", cov, mne.Covariance, "an mne.Covariance")
    check_option("orientation", orientation, ("fixed", "free"))
    check_int("n_dipoles", n_dipoles)
    info, times = evoked.info, evoked.times
    names = sorted(source_channels(info, cov))
    window = np.arange(len(times))[time_slice(times, tmin, tmax)]
    check_size(
        "tmax - tmin",
        len(window),
        lambda n: 3 * 8.0 * n**2,  # the lags between samples, and their covariance
        seconds=lambda n: (n - 1) / info["sfreq"],
    )
    segments = Segments(evoked, names)
    data = segments.get()[0]
    if len(times) > 1:
        segments.check_live()
    projector = make_projector([*info["projs"], *cov["projs"]], names)
    spatial = make_whitener(cov, info, names).matrix
    nave = _effective_nave(evoked, spatial @ data)
    spatial = spatial * np.sqrt(nave)
    if len(spatial) < (n_unknowns := len(PRIOR_STD) * n_dipoles):
        raise ValueError(
            f"{n_dipoles} dipole(s) need data of rank {n_unknowns}, "
            f"got {len(spatial)}. Fit fewer, or use more channels."
        )
    head = HeadModel(info, names, bem, trans)
    # A plain covariance is white in time.
    groups, white = np.zeros(len(spatial), int), [Temporal(np.empty(0))]
    model, centered = NoiseModel(spatial, spatial.T, groups, white, 0.0), False
    unmixing, baseline = spatial, np.empty(0, int)
    if structure := temporal_structure(cov, info, names):
        model, centered = structure.model, structure.centered
        unmixing = model.unmixing @ projector * np.sqrt(nave)
        baseline = _baseline(evoked, unmixing @ data)
    evidences, inside = _weigh(unmixing @ data, model, centered, window, baseline)
    lead_field = LeadField(head, unmixing)
    search = DipoleSearch(evidences, lead_field, orientation == "fixed")
    search.run(n_dipoles)
    points, moments = search.points(), search.moments()[..., inside]
    signals = lead_field.at_sensors(points).mT @ moments
    cropped = evoked.copy().crop(times[window[0]], times[window[-1]], verbose="error")
    residual = projector @ (data[:, window] - signals.sum(axis=0))
    misfit = np.sum((spatial @ residual) ** 2, axis=0)
    total = np.sum((spatial @ data[:, window]) ** 2, axis=0)
    gof = 100 * np.maximum(1 - misfit / np.maximum(total, 1e-300), 0)

    dipoles, each = [], np.ones(len(window))
    rotation, shift = head.to_head[:3, :3], head.to_head[:3, 3]
    for point, moment, where in zip(points, moments, posteriors(search), strict=True):
        main, ori, amplitude = _split_moment(moment, search.fixed)
        limits = _limits(where, point - head.center, main @ rotation)
        dipole = mne.Dipole(
            times=times[window],
            pos=np.outer(each, rotation @ point + shift),
            amplitude=amplitude,
            ori=ori,
            gof=gof.copy(),
            name=evoked.comment,
            conf={key: value * each for key, value in limits.items()},
            khi2=misfit.copy(),
            nfree=np.full(len(window), len(spatial) - n_dipoles),
        )
        dipoles.append(dipole)
    logger.info("Fitted %d dipole(s), at best %.1f%% explained", n_dipoles, gof.max())
    order = np.argsort(-np.sum((spatial @ signals) ** 2, axis=(1, 2)))
    return [dipoles[k] for k in order], with_data(cropped, names, residual)


def _effective_nave(evoked: mne.Evoked, white: np.ndarray) -> float:
    """Give nave, unless the noise before the stimulus belies it."""
    before = white[:, evoked.times < 0].T * np.sqrt(evoked.nave)
    level = len(before) >= MIN_BASELINE and belies_noise(without_pulses(before))
    if not level:
        return float(evoked.nave)
    nave = evoked.nave / max(level, FLOOR)  # so that data without noise can be fitted
    logger.info("The baseline shows the noise of nave=%.3g, not %g", nave, evoked.nave)
    return float(nave)


def _weigh(
    data: np.ndarray,
    model: NoiseModel,
    centered: bool,
    window: np.ndarray,
    baseline: np.ndarray,
) -> tuple[list[Evidence], np.ndarray]:
    """Put components under the noise model, once for each smoothness of time courses.

    The baseline is all that ties the window to a level, so its samples count too. Also
    tells which of the samples are the window's.
    """
    samples = np.union1d(window, baseline)
    inside, bases = np.isin(samples, window), []
    for width in list_widths(len(window)):
        smooth = smooth_basis(len(window), width)
        basis = np.zeros((len(samples), smooth.shape[1]))
        basis[inside] = smooth
        if len(baseline):
            basis -= basis[np.isin(samples, baseline)].mean(axis=0)
        bases.append(basis)
    filters = model.filters_at(samples, bool(len(baseline)), centered)
    return make_evidences(data[:, samples], model.groups, filters, bases), inside


def _split_moment(
    moment: np.ndarray, fixed: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the main direction of a (3, n_times) moment, its own, and its amplitude."""
    main = np.linalg.svd(moment, full_matrices=False)[0][:, 0]
    amplitude = main @ moment
    sign = np.sign(amplitude[abs(amplitude).argmax()]) or 1
    ori, amplitude = np.tile(sign * main, (len(amplitude), 1)), sign * amplitude
    if not fixed:
        amplitude = np.linalg.norm(moment, axis=0)
        ori[amplitude > 0] = moment.T[amplitude > 0] / amplitude[amplitude > 0, None]
    return main, ori, amplitude


def _baseline(evoked: mne.Evoked, data: np.ndarray) -> np.ndarray:
    """List the samples of the baseline, unless a shift in time has outdated it."""
    start, stop = evoked.baseline or (np.inf, np.inf)
    margin = 0.5 / evoked.info["sfreq"]
    samples = np.flatnonzero(
        (evoked.times > start - margin) & (evoked.times < stop + margin)
    )
    if len(samples) < 2:
        return samples[:0]
    level = np.linalg.norm(data[:, samples].mean(axis=1))
    spread = np.linalg.norm(data[:, samples].std(axis=1))
    return samples if level < _MAX_LEVEL * spread else samples[:0]


def _limits(where: Posterior, outward: np.ndarray, ori: np.ndarray) -> dict[str, float]:
    """Give the limits of a position: in depth, along the dipole, and across."""
    axes = np.linalg.qr(np.column_stack([outward, ori, np.eye(3)]))[0].T
    names = "depth", "long", "trans"
    limits = {name: where.limit(axis) for name, axis in zip(names, axes, strict=True)}
    return limits | dict(vol=where.volume())
