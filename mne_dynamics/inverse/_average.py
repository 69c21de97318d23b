"""The inverse of one subject's averages, in one call."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import mne
import numpy as np

from .._data.whitening import Rank
from .._utils.checks import check_int, check_number, check_option, check_type
from .._utils.log import Verbose, logged, warn
from ._fitting import learn_response, measure_spectra, open_problem
from ._inputs.forward import normals
from ._inputs.trials import Evokeds
from ._kalman import OUTPUTS, KalmanEMInverse
from ._results.estimate import on_samples, response_rows
from ._results.selection import Selection, for_labels

_DEPTH = 0.8  # the default of MNE, which a script may spell out


@logged
def apply_kalman_em(
    evoked: mne.Evoked | Sequence[mne.Evoked],
    forward: mne.Forward,
    noise_cov: mne.Covariance,
    *,
    loose: float | str | dict = "auto",
    depth: float | None = _DEPTH,
    rank: Rank = None,
    tmin: float | None = None,
    tmax: float | None = None,
    sparsity: float | str = "auto",
    max_iter: int = 100,
    pick_ori: str | None = None,
    output: str = "current",
    label: Any = None,
    verbose: Verbose = None,
) -> Any:
    """Estimate the sources of an average, in place of MNE's two inverse calls.

    Parameters
    ----------
    evoked : mne.Evoked | list of mne.Evoked
        The average, or several of one subject, which then share one linear filter.
    forward : mne.Forward
        The forward solution.
    noise_cov : mne.Covariance
        The noise covariance of single trials.
    loose, rank, tmin, tmax, sparsity
        As in :class:`KalmanEMInverse`, which has further options.
    depth, max_iter
        Have no effect. They concern the ongoing activity, which is not estimated
        here; the prior of the response always compensates for depth in full.
    pick_ori, output, label
        As in :meth:`KalmanEMInverse.apply`.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    stc : mne.SourceEstimate | list
        The response, of the class that ``apply_inverse`` would give. A list of
        averages gives a list, and each of its items is a list if ``label`` is.

    See Also
    --------
    KalmanEMInverse, GroupInverse

    Notes
    -----
    **The sizes from separate calls cannot be compared.** Each call learns its own
    filter, which shrinks a noisy average more than a clean one. To compare conditions
    pass them in one list, and to compare subjects use :class:`GroupInverse`.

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
    kinds = "an Evoked or a list of them (or use KalmanEMInverse)"
    check_type("evoked", evoked, (mne.Evoked, list, tuple), kinds)
    evokeds = Evokeds([evoked] if isinstance(evoked, mne.Evoked) else evoked)
    check_option("output", output, OUTPUTS)
    check_option("pick_ori", pick_ori, (None, "normal", "vector"))
    check_int("max_iter", max_iter)
    if depth is None or check_number("depth", depth, 0, 1) != _DEPTH:
        warn(
            f"depth={depth} has no effect: the prior of the response always "
            "compensates for depth in full. Leave it out."
        )
    settings = KalmanEMInverse(
        forward,
        noise_cov,
        loose=loose,
        rank=rank,
        tmin=tmin,
        tmax=tmax,
        sparsity=sparsity,
    ).get_params(deep=False)
    problem, axes = open_problem(settings, evokeds), normals(forward)
    select = partial(Selection, forward["src"], axes, problem.head, pick_ori)
    for_labels(select, label)  # so that a wrong label is refused before the work
    recording = problem.recording
    response = learn_response(problem, recording.averages(problem.n_cosines))[0]
    measure_spectra(problem, response.at_sensors())

    def estimate(weights: np.ndarray, one: Any) -> Any:
        selection, timing = select(one), recording.timing
        rows = response_rows(response, weights, selection, output)
        rows = on_samples(rows, timing.lags, recording.samples)
        return selection.wrap(selection.combine(rows), recording.tmin, timing.sfreq)

    each = np.eye(len(evokeds.names))
    stcs = [for_labels(partial(estimate, weights), label) for weights in each]
    return stcs[0] if isinstance(evoked, mne.Evoked) else stcs
