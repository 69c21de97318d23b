"""The Kalman-EM inverse as an estimator on MNE objects."""

from collections.abc import Sequence
from typing import Any, Self, TypeAlias

import mne
import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._shared.base import Estimator
from .._shared.checks import (
    are_labels,
    check_events,
    check_int,
    check_number,
    check_option,
    check_type,
    check_y,
)
from .._shared.figures import Figure
from .._shared.log import Verbose, logged, logger, warn
from .._shared.whitening import (
    Rank,
    check_compensation,
    compensation_grade,
    make_whitener,
    source_channels,
)
from ..covariance import StructuredNoiseCovariance
from . import _viz
from ._application import Application, plan_output
from ._fit import hold, prepare_em
from ._fitted import Fitted, Recording
from ._limits import check_fit_size
from ._model import reduce_fitted
from ._prior import learn_prior
from ._recording import Continuous, Timing, Trials, check_fit_data, response_lags
from ._response import Posterior
from ._sources import Selection, make_head
from ._transition import spread

_OUTPUTS = ("current", "std", "zscore")
_Data: TypeAlias = mne.Evoked | mne.BaseEpochs | mne.io.BaseRaw


class KalmanEMInverse(Estimator):
    """Source estimation with learned dynamics, by Kalman smoothing and EM.

    The currents follow ``x[t+1] = A x[t] + Σ B[τ] u[t-τ] + v[t]`` and the sensors
    see ``y[t] = C x[t] + w[t]`` :footcite:`MolinsEtAl`. ``u`` marks the stimuli,
    ``A`` couples sources by their cortical distance, and ``v`` has the diagonal
    covariance ``Q``.

    Parameters
    ----------
    forward : mne.Forward
        The forward solution.
    noise_cov : mne.Covariance
        The noise covariance of single trials. If it is a
        :class:`StructuredNoiseCovariance`, its spectra refine those that are learned
        for the background.
    loose : float | dict | "auto"
        The variance along the cortex over that normal to it: 0 fixes the
        orientations and 1 frees them. ``"auto"`` is 0.6 on surfaces, 1 in
        volumes, and 0 if the orientations of ``forward`` are fixed. A dict gives
        the value for ``"surface"``, as in MNE.
    depth : float | None
        The exponent of the depth weighting of ``Q``, from 0 to 1. The prior of the
        response always makes up for depth in full.
    rank : None | "info" | "full" | dict
        An upper limit on the rank of ``noise_cov``, as in MNE.
    tmin, tmax : float | None
        The window in which a stimulus has an effect, in seconds. By default it
        runs from 0, or from the end of a baseline that ends earlier, to the end of
        the epoch, or to 0.5 s in Raw.
    input_effect : "prior" | "ml" | None | ndarray
        How ``B`` is found. ``"prior"`` learns where and when a response is likely,
        and takes the most probable one. ``"ml"`` is the paper's maximum likelihood,
        which ends by reproducing the noise in the average. None leaves ``B`` out.
        An array of shape (n_conditions, n_states, n_lags), in A·m, holds it fixed.
    sparsity : float
        How many times its expected power a source must show to stay in the prior.
        1 is plain sparse Bayesian learning; more keeps fewer sources.
    alpha : None | float | array-like
        The weights of the identity and of each kernel in ``A``. None learns them,
        and a number holds ``A`` at that multiple of the identity.
    process_noise : None | float | ndarray, shape (n_sources,)
        The diagonal of ``Q``, in (A·m)². None learns it.
    learn_noise : bool
        Whether to learn the level of ``w``. A baseline covariance includes the
        background that ``Q`` explains, so ``w`` is usually smaller.
    initial_state : None | "learn" | ndarray, shape (n_states,)
        The mean of the first state, in A·m. None is zero. Its covariance is a
        learned multiple of ``Q``.
    length_scales : "auto" | sequence of float
        The decay lengths of the exponential kernels, in metres. ``"auto"`` follows
        the spacing of the sources, and ``()`` switches the coupling off.
    decim : "auto" | int
        The dynamics advance by this many samples a step. ``"auto"`` skips the
        samples that ``info["lowpass"]`` makes redundant, unless a parameter of the
        dynamics is given. Above 1, it needs ``input_effect="prior"``. Estimates
        always have every sample.
    reduction_tol : float
        The relative error aimed at in the smoothed currents, for the sake of
        speed. 0 is exact, and feasible up to about 2000 states.
    max_iter : int
        The most iterations of EM.
    tol : float
        EM stops when an iteration after the first gains less than this, in nats for
        each value.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Attributes
    ----------
    objective_ : ndarray, shape (n_iter,)
        The log-likelihood plus the log priors, after each iteration.
    log_likelihood_ : float
        The final log-likelihood of the whitened data.
    n_iter_ : int
        The number of iterations.
    alpha_ : ndarray, shape (n_length_scales + 1,)
        The weights of the kernels.
    length_scales_ : ndarray
        The decay lengths of the kernels.
    process_noise_ : ndarray, shape (n_sources,)
        The diagonal of ``Q``.
    noise_scale_ : ndarray, shape (rank,)
        The variance of ``w`` in each whitened component.
    response_variance_ : ndarray, shape (n_sources,) | None
        The prior variance of the response.
    initial_state_ : ndarray, shape (n_states,)
        The mean of the first state.
    initial_scale_ : float
        The covariance of the first state over ``Q``.
    explained_variance_ : float
        The share of the whitened averages that the responses explain within their
        window. Without events, the share of the data that the currents explain.
    conditions_ : list of str
        The names of the conditions, in the order of their event codes.
    decim_ : int
        The samples in a step.
    ch_names_ : list of str
        The channels in use.

    See Also
    --------
    apply_kalman_em, read_kalman_em

    Notes
    -----
    A state is one source if orientations are fixed, and otherwise one of its x, y
    and z components in head coordinates.

    References
    ----------
    .. footbibliography::
    """

    def __init__(
        self,
        forward: mne.Forward,
        noise_cov: mne.Covariance,
        *,
        loose: float | str | dict = "auto",
        depth: float | None = 0.8,
        rank: Rank = None,
        tmin: float | None = None,
        tmax: float | None = None,
        input_effect: str | np.ndarray | None = "prior",
        sparsity: float = 4.0,
        alpha: float | Sequence[float] | np.ndarray | None = None,
        process_noise: float | np.ndarray | None = None,
        learn_noise: bool = True,
        initial_state: str | np.ndarray | None = None,
        length_scales: str | Sequence[float] = "auto",
        decim: int | str = "auto",
        reduction_tol: float = 0.01,
        max_iter: int = 100,
        tol: float = 2e-4,
        verbose: Verbose = None,
    ) -> None:
        self.forward = forward
        self.noise_cov = noise_cov
        self.loose = loose
        self.depth = depth
        self.rank = rank
        self.tmin = tmin
        self.tmax = tmax
        self.input_effect = input_effect
        self.sparsity = sparsity
        self.alpha = alpha
        self.process_noise = process_noise
        self.learn_noise = learn_noise
        self.initial_state = initial_state
        self.length_scales = length_scales
        self.decim = decim
        self.reduction_tol = reduction_tol
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose

    @logged
    def fit(
        self,
        inst: _Data,
        events: np.ndarray | None = None,
        *,
        y: Any = None,
        reject_by_annotation: bool = True,
        verbose: Verbose = None,
    ) -> Self:
        """Learn the dynamics and the response.

        Parameters
        ----------
        inst : mne.Evoked | mne.Epochs | mne.io.Raw
            The recording. Each condition of Epochs has a response of its own.
        events : ndarray, shape (n_events, 3) | None
            For Raw, the stimuli, whose responses may overlap. Each code is a
            condition. Without them the model has no input term. Epochs have their
            own conditions, so the label for each that scikit-learn's ``Pipeline``
            passes here is ignored.
        y : array-like | None
            Ignored.
        reject_by_annotation : bool
            Whether to leave out the BAD spans of Raw.
        verbose : bool | str | int | None
            The log level, as in MNE.

        Returns
        -------
        self : KalmanEMInverse
            The fitted estimator.
        """
        check_y(y, inst)
        events = None if are_labels(events, inst) else events
        _check_inst(inst, events)
        self._check_settings()
        events = None if events is None else check_events(events)
        names = self._channels(inst.info)
        # Sorted channels make even the rounding independent of their order.
        whitener = make_whitener(self.noise_cov, inst.info, sorted(names), self.rank)
        head, whitener = make_head(
            self.forward, whitener, self.loose, self.depth, self.length_scales
        )
        timing, spectra = self._timing(inst, events, head.gain.shape), None
        if isinstance(self.noise_cov, StructuredNoiseCovariance):
            spectra = self.noise_cov._spectra(whitener, inst.info)
        recording: Recording
        marks = None
        if isinstance(inst, mne.io.BaseRaw):
            recording = Continuous(inst, whitener, timing, reject_by_annotation)
            check_fit_data(recording, whitener.names)
            marks = None if events is None else recording.fingerprints(events)
            recording.set_events(events)
        else:
            recording = Trials(inst, whitener, timing)
            check_fit_data(recording, whitener.names)
        shape = len(recording.codes), len(timing.lags)
        held = hold(head, shape, self.get_params(deep=False), timing.center)
        logger.info(
            "Fitting %d sources to %d components, %d condition(s), %d sample(s) a step",
            *(len(head.depth), len(head.gain), shape[0], timing.decim),
        )

        averages = recording.averages() if recording.codes else np.empty(0)
        inside = np.flatnonzero(np.isin(recording.samples, timing.lags))
        window, prior = slice(inside[0], inside[-1] + 1), None
        if timing.center and recording.codes:
            prior = learn_prior(
                head, averages, window, timing.decim, self.sparsity, spectra
            )
        batches = recording.batches()
        em, start = prepare_em(head, batches, held, prior, self.reduction_tol)
        state = em.run(start, self.max_iter, self.tol)
        parameters, smoother = state.parameters, state.smoother
        objective, gain, converged = np.array(em.objective), em.gain, em.converged
        del em
        if not converged:
            warn(
                f"EM did not converge in {len(objective)} iterations: the last gained "
                f"{gain:.2g} nats a value, and tol is {self.tol:g}. Raise max_iter.",
                ConvergenceWarning,
            )

        if parameters.alpha[1:].any() and self.reduction_tol:
            # The background is just noise to the response, which needs less of it.
            reduction = reduce_fitted(head, parameters, 4 * self.reduction_tol)
            smoother = reduction.smoother(parameters)
        fitted = Fitted(
            head,
            whitener,
            timing,
            parameters,
            prior,
            (smoother.A, smoother.C, smoother.Q, smoother.R, smoother.initial),
            float(self.reduction_tol),
            compensation_grade(inst.info, names),
            float(inst.info["lowpass"]),
        )
        if recording.codes:
            fitted.locked = fitted.lock(recording, smoother)
            if marks is not None:
                fitted.locked.events, fitted.locked.fingerprints = events, marks
            response, whole = (
                fitted.locked.response,
                self.tmin is None and self.tmax is None,
            )
            if (
                whole
                and isinstance(recording, Trials)
                and isinstance(response, Posterior)
            ):
                remedy = "If it precedes the response's window, set tmin."
                fitted.warn_if_unexplained(recording, response, remedy)
            explained = fitted.explained_locked(recording.samples, averages, window)
        else:
            explained = fitted.explained_continuous(batches)
        logger.info(
            "    %d iterations, %.1f%% explained", len(objective), 100 * explained
        )
        self._keep(fitted, self.forward, names, objective)
        self.log_likelihood_, self.explained_variance_ = state.log_likelihood, explained
        return self

    def _keep(
        self,
        fitted: Fitted,
        forward: mne.Forward,
        names: list[str],
        objective: np.ndarray,
    ) -> None:
        """Set the attributes that follow from a fit."""
        parameters, prior, locked = fitted.parameters, fitted.prior, fitted.locked
        self._fitted, self._forward = fitted, forward
        self.objective_, self.n_iter_ = objective, len(objective)
        self.alpha_, self.process_noise_ = parameters.alpha, parameters.q
        self.noise_scale_ = parameters.noise
        self.initial_state_ = parameters.inputs[:, -1]
        self.initial_scale_ = parameters.initial_scale
        self.response_variance_ = None if prior is None else prior.variances
        self.length_scales_ = fitted.head.kernels.scales
        self.conditions_ = [] if locked is None else list(locked.conditions)
        self.decim_, self.ch_names_ = fitted.timing.decim, names

    def _check_settings(self) -> None:
        check_type("forward", self.forward, mne.Forward, "an mne.Forward")
        check_type("noise_cov", self.noise_cov, mne.Covariance, "an mne.Covariance")
        if isinstance(self.input_effect, str):
            check_option("input_effect", self.input_effect, ("prior", "ml"))
        check_number("sparsity", self.sparsity, 1)
        check_number("reduction_tol", self.reduction_tol, 0, 1)
        check_number("tol", self.tol, 0)
        check_int("max_iter", self.max_iter)
        for name in ("tmin", "tmax"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name))

    def _channels(self, info: mne.Info) -> list[str]:
        forward, cov = self.forward, self.noise_cov
        names = source_channels(
            info,
            forward=(forward["sol"]["row_names"], forward["info"]["bads"]),
            noise_cov=(cov["names"], cov["bads"]),
        )
        grade = compensation_grade(forward["info"], names)
        check_compensation(info, names, grade, "the forward solution")
        return names

    def _timing(self, inst: _Data, events: Any, shape: tuple[int, ...]) -> Timing:
        info, lags = inst.info, response_lags(inst, self.tmin, self.tmax)
        by_prior = isinstance(self.input_effect, str) and self.input_effect == "prior"
        if isinstance(self.decim, str):
            check_option("decim", self.decim, ("auto",))
            decim = 1
            if by_prior and self.alpha is None and self.process_noise is None:
                # MNE's filters pass nothing beyond 1.25 times their edge.
                redundancy = info["sfreq"] / (2.5 * info["lowpass"]) + 1e-6
                decim = max(min(int(redundancy), (lags.stop - lags.start) // 16), 1)
        else:
            decim = check_int("decim", self.decim)
            if decim > 1 and not by_prior:
                raise ValueError(
                    "decim above 1 needs input_effect='prior'. Resample the data."
                )
        check_fit_size(inst, events, lags, decim, shape, by_prior)
        # B at one lag moves the state at the next.
        acting = np.array(lags) + (not by_prior)
        return Timing(float(info["sfreq"]), decim, acting, by_prior)

    @logged
    def apply(
        self,
        inst: _Data,
        *,
        pick_ori: str | None = None,
        output: str = "current",
        background: bool | str = "auto",
        events: np.ndarray | None = None,
        label: mne.Label | None = None,
        tmin: float | None = None,
        tmax: float | None = None,
        return_generator: bool = False,
        verbose: Verbose = None,
    ) -> Any:
        """Estimate the currents in a recording, which need not be the fitted one.

        Parameters
        ----------
        inst : mne.Evoked | mne.Epochs | mne.io.Raw
            The recording. Its response is estimated afresh under the fitted prior.
        pick_ori : None | "normal" | "vector"
            As in :func:`mne.minimum_norm.apply_inverse`. None gives the magnitude,
            or the signed current if orientations are fixed.
        output : "current" | "std" | "zscore"
            The posterior mean or standard deviation, in A·m, or the mean over the
            spread that noise and background alone would give it, as in dSPM. All
            three are zero outside the response's window, if there is no background.
        background : bool | "auto"
            Whether to add ongoing activity to the response. ``"auto"`` does so
            except for an Evoked, in which it is noise that averaging has left.
        events : ndarray, shape (n_events, 3) | None
            For Raw, the stimuli. The fitted recording keeps its own by default.
        label : mne.Label | None
            The part of the cortex to return.
        tmin, tmax : float | None
            The times to return. The data around them are still used.
        return_generator : bool
            Whether to yield one epoch, or one part of Raw, at a time.
        verbose : bool | str | int | None
            The log level, as in MNE.

        Returns
        -------
        stc : mne.SourceEstimate | list | generator
            The class that ``apply_inverse`` would give, and a list for Epochs.
        """
        self._check_fitted()
        _check_inst(inst, events)
        check_option("output", output, _OUTPUTS)
        selection = Selection(self._forward, self._fitted.head, pick_ori, label)
        window, size = plan_output(inst, selection, tmin, tmax, return_generator)
        application = self._bind(inst, events, background)
        stcs = application.stcs(selection, output, window, size)
        if return_generator:
            return stcs
        found = list(stcs)
        return found if isinstance(inst, mne.BaseEpochs) else found[0]

    def _bind(self, inst: _Data, events: Any, background: bool | str) -> Application:
        check_option("background", background, ("auto", True, False))
        self._fitted.check_compatible(inst.info)
        application = Application(self._fitted, inst, events, background)
        trials, response = application.recording, application.response
        whole = (
            self.tmin is None and self.tmax is None and not application.with_background
        )
        if whole and isinstance(trials, Trials) and response is not None:
            remedy = "The fitted data had none like it: fit on these data too."
            self._fitted.warn_if_unexplained(trials, response, remedy)
        return application

    @logged
    def get_response(
        self,
        condition: str | int | None = None,
        *,
        pick_ori: str | None = None,
        output: str = "current",
        label: mne.Label | None = None,
        verbose: Verbose = None,
    ) -> Any:
        """Get the stimulus-locked average of the fitted recording.

        Parameters
        ----------
        condition : str | int | None
            The name or the event code. None serves if there is just one.
        pick_ori : None | "normal" | "vector"
            As in :meth:`apply`.
        output : "current" | "std" | "zscore"
            As in :meth:`apply`.
        label : mne.Label | None
            The part of the cortex to return.
        verbose : bool | str | int | None
            The log level, as in MNE.

        Returns
        -------
        stc : mne.SourceEstimate
            The response, free of background and of overlap. Unless
            ``input_effect`` is ``"prior"``, the average of the smoothed currents.
        """
        self._check_fitted()
        check_option("output", output, _OUTPUTS)
        fitted, locked = self._fitted, self._fitted.locked
        if locked is None:
            raise ValueError("The fit had no stimuli. Pass events to fit.")
        options: list = (
            locked.conditions if isinstance(condition, str) else locked.codes
        )
        if condition not in options and (condition is not None or len(options) > 1):
            known = dict(zip(locked.conditions, locked.codes, strict=True))
            raise ValueError(
                f"condition must be a name or a code in {known}, got {condition!r}."
            )
        index = 0 if condition is None else options.index(condition)
        selection = Selection(self._forward, fitted.head, pick_ori, label)
        data = selection.combine(fitted.locked_rows(index, selection, output))
        return selection.wrap(data, locked.tmin, fitted.timing.sfreq)

    @logged
    def get_residual(
        self,
        inst: _Data,
        *,
        background: bool | str = "auto",
        events: np.ndarray | None = None,
    ) -> _Data:
        """Get what the currents leave unexplained at the sensors.

        Parameters
        ----------
        inst : mne.Evoked | mne.Epochs | mne.io.Raw
            The recording.
        background : bool | "auto"
            As in :meth:`apply`.
        events : ndarray, shape (n_events, 3) | None
            As in :meth:`apply`.

        Returns
        -------
        residual : mne.Evoked | mne.Epochs | mne.io.Raw
            The channels in use, projected, less the fields of the estimate.
        """
        self._check_fitted()
        _check_inst(inst, events)
        return self._bind(inst, events, background).residual()

    @property
    def transition_(self) -> Any:
        """The sparse matrix ``A`` over sources, which each orientation follows."""
        self._check_fitted()
        return self._fitted.head.kernels.matrix(self.alpha_)

    @property
    def input_effect_(self) -> np.ndarray | None:
        """``B`` in A·m, shape (n_conditions, n_states, n_lags), if there is one.

        Its lags run from ``tmin`` to ``tmax``, and each moves the next sample.
        """
        self._check_fitted()
        fitted, n_lags = self._fitted, len(self._fitted.timing.lags)
        if fitted.locked is not None and isinstance(fitted.locked.response, Posterior):
            response = fitted.locked.response
            patterns = response.currents(fitted.head, np.asarray)
            states = patterns.reshape(len(patterns), len(response.weights), -1)
            states = states @ response.basis.T
            carried = spread(self.transition_, states)
            states[..., self.decim_ :] -= carried[..., : -self.decim_]
            states = np.pad(states[..., 1:], ((0, 0), (0, 0), (0, 1)))
        else:
            states = fitted.parameters.inputs[:, :-1].copy()
        if not states.size:
            return None
        return states.reshape(len(states), -1, n_lags).swapaxes(0, 1)

    def plot_convergence(self, *, show: bool = True) -> Figure:
        """Plot the objective over the iterations.

        Parameters
        ----------
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        self._check_fitted()
        return _viz.plot_convergence(self.objective_, show)

    def plot_coupling(self, *, show: bool = True) -> Figure:
        """Plot how strongly a source follows its neighbours, against distance.

        Parameters
        ----------
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        self._check_fitted()
        return _viz.plot_coupling(self._fitted.head.kernels, self.alpha_, show)

    def _describe(self) -> dict[str, Any]:
        return {
            "sources": len(self.process_noise_),
            "channels": len(self.ch_names_),
            "conditions": ", ".join(self.conditions_) or "none",
            "iterations": self.n_iter_,
            "explained variance": f"{self.explained_variance_:.1%}",
        }


def _check_inst(inst: Any, events: Any) -> None:
    kinds = mne.Evoked, mne.BaseEpochs, mne.io.BaseRaw
    check_type("inst", inst, kinds, "Evoked, Epochs or Raw")
    if events is not None and not isinstance(inst, mne.io.BaseRaw):
        raise ValueError("events go with Raw only: Epochs and Evoked have their own.")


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
    sparsity: float = 4.0,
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
    loose, depth, rank, tmin, tmax, sparsity, max_iter
        As in :class:`KalmanEMInverse`, which has further options.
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
    """
    check_type("evoked", evoked, mne.Evoked, "an Evoked (or use KalmanEMInverse)")
    check_option("output", output, _OUTPUTS)
    check_option("pick_ori", pick_ori, (None, "normal", "vector"))
    inverse = KalmanEMInverse(
        forward,
        noise_cov,
        loose=loose,
        depth=depth,
        rank=rank,
        tmin=tmin,
        tmax=tmax,
        sparsity=sparsity,
        max_iter=max_iter,
    )
    return inverse.fit(evoked).get_response(
        pick_ori=pick_ori, output=output, label=label
    )
