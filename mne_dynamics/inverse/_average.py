"""The inverse of one average, in one call."""

from typing import Any

import mne
import numpy as np

from .._data.whitening import Rank
from .._utils.checks import check_int, check_option, check_type
from .._utils.log import Verbose, logged
from ._fitting import learn_response, measure_spectra, open_problem
from ._kalman import OUTPUTS, KalmanEMInverse
from ._results.estimate import on_samples, response_rows
from ._results.selection import Selection


@logged
def apply_kalman_em(
    evoked: mne.Evoked,
    forward: mne.Forward,
    noise_cov: mne.Covariance,
    *,
    loose: float | str | dict = "auto",
    depth: float | None = 0.8,
    rank: Rank = None,
    tmin: float | None = None,
    tmax: float | None = None,
    sparsity: float | str = "auto",
    max_iter: int = 100,
    pick_ori: str | None = None,
    output: str = "current",
    label: mne.Label | None = None,
    verbose: Verbose = None,
) -> Any:
    """Estimate the sources of an average, in place of MNE's two inverse calls.

    Parameters
    ----------
    evoked : mne.Evoked
        The average.
    forward : mne.Forward
        The forward solution.
    noise_cov : mne.Covariance
        The noise covariance of single trials.
    loose, depth, rank, tmin, tmax, sparsity
        As in :class:`KalmanEMInverse`, which has further options.
    max_iter : int
        Has no effect, since the response does not depend on EM for the background.
    pick_ori, output, label
        As in :meth:`KalmanEMInverse.apply`.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    stc : mne.SourceEstimate
        The response, of the class that ``apply_inverse`` would give.

    See Also
    --------
    KalmanEMInverse

    Examples
    --------
    >>> import mne
    >>> import mne_dynamics as md
    >>> info = md.simulation.make_info(meg=None, eeg="biosemi32", sfreq=100)
    >>> forward = md.simulation.make_forward(info, grade=2)
    >>> epochs = md.simulation.simulate_evoked(forward, info, rng=0).epochs
    >>> noise_cov = mne.compute_covariance(epochs, tmax=0)
    >>> md.apply_kalman_em(epochs.average(), forward, noise_cov).shape
    (324, 61)
    """
    check_type("evoked", evoked, mne.Evoked, "an Evoked (or use KalmanEMInverse)")
    check_option("output", output, OUTPUTS)
    check_option("pick_ori", pick_ori, (None, "normal", "vector"))
    check_int("max_iter", max_iter)
    settings = KalmanEMInverse(
        forward,
        noise_cov,
        loose=loose,
        depth=depth,
        rank=rank,
        tmin=tmin,
        tmax=tmax,
        sparsity=sparsity,
    ).get_params(deep=False)
    problem = open_problem(settings, evoked, None, True)
    selection = Selection(forward, problem.head, pick_ori, label)
    learned, recording = learn_response(problem), problem.recording
    measure_spectra(problem, learned.fields)
    assert learned.response is not None
    rows = response_rows(learned.response, np.ones(1), selection, output)
    rows = on_samples(rows, recording.timing.lags, recording.samples)
    return selection.wrap(selection.combine(rows), recording.tmin, evoked.info["sfreq"])
