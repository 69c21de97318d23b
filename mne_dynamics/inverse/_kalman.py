"""The Kalman-EM inverse as an estimator on MNE objects."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, Self, TypeAlias

import mne
import numpy as np

from .._data.instances import loaded_epochs, projected_copy
from .._data.whitening import Rank, channel_rows
from .._io.storage import SavedEstimator
from .._utils.checks import (
    are_labels,
    check_events,
    check_number,
    check_option,
    check_type,
    check_y,
)
from .._utils.figures import Figure
from .._utils.log import Verbose, logged
from . import _viz
from ._fitting import fit_model, open_problem
from ._inputs.regressors import regressor_names
from ._inputs.trials import Evokeds
from ._response.filter import ComponentFilter
from ._results.application import (
    bind,
    bind_parts,
    plan_output,
    residual,
    source_estimates,
)
from ._results.brain import plot_response
from ._results.conditions import Condition
from ._results.fitted import Fitted
from ._results.minimum_norm import make_operator
from ._results.regions import extract_label_data, region_moment
from ._results.selection import Selection, for_labels, region_mask
from ._results.significance import permutation_test, power_test
from ._results.sources import SourceList, describe_sources, list_sources
from ._results.spectrum import source_psd
from ._stream import KalmanStream

OUTPUTS = ("current", "std", "zscore")
_PLOTTED = 10.0  # seconds of Raw, beyond which single waves cannot be seen
_Data: TypeAlias = mne.Evoked | mne.BaseEpochs | mne.io.BaseRaw


@dataclass(eq=False, repr=False)
class KalmanEMInverse(SavedEstimator):
    """Empirical Bayesian source estimation in a linear state-space model.

    By default the evoked response is a few dipoles or patches, each with a time course,
    found by variational Bayes. Ongoing activity is a sum of damped oscillators, whose
    source variances are learned by expectation maximisation (EM). Single trials and Raw
    go through that model's steady-state Kalman smoother, which is a fixed Wiener
    filter, and :meth:`make_stream` runs its Kalman filter. For the algorithm of
    :footcite:t:`MolinsEtAl`, with coupled neighbours and a free input term, pass
    ``input_effect="ml"``.

    In both, the currents follow ``x[t+1] = A x[t] + Σ B[τ] u[t-τ] + v[t]`` and the
    sensors see ``y[t] = C x[t] + w[t]``. The stimuli ``u`` drive the *response*, and
    the process noise ``v``, of covariance ``Q``, drives the *background*.

    Parameters
    ----------
    forward : mne.Forward
        The forward solution.
    noise_cov : mne.Covariance
        The noise covariance of single trials. If it is a
        :class:`StructuredNoiseCovariance`, its spatial pattern in each band is used
        too.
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
        The window in which a stimulus has an effect, in seconds. By default it is the
        whole epoch, or 0 to 0.5 s in Raw. A response whose window starts within the
        data rises from zero there. The paper's values of ``input_effect`` start at 0,
        or at the end of a baseline that ends earlier. The response has at most 256
        cycles in the window, so one of 4 s keeps frequencies up to 64 Hz.
    input_effect : "prior" | "ml" | None | ndarray
        How ``B`` is found. ``"prior"`` learns where and when a response is likely,
        and takes the posterior mean. ``"ml"`` is the paper's maximum likelihood,
        which ends by reproducing the noise in the average. None leaves ``B`` out.
        An array of shape (n_conditions, n_states, n_lags), in A·m, holds it fixed.
        With ``"ml"`` or an array, each trial gets the input of its condition, so
        **such trials are unfit for decoding and for tests**.
    sparsity : float | "auto"
        How much evidence a component of the response needs. At 1 it must only pay for
        itself, and each further unit asks for a Bayes factor of 20, so more keeps
        fewer sources. ``"auto"`` is 2.5.
    dynamics : "auto" | "rhythms" | "coupled"
        The background. ``"rhythms"`` is a sum of decays and oscillators, each with
        its own ``Q``. ``"coupled"`` is the paper's single process, in which ``A``
        joins neighbours. ``"auto"`` is the latter if ``input_effect`` is not
        ``"prior"``, if any of the next five options is set, or if there are no more
        states than the data have dimensions.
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
        samples that the band of the data makes redundant, unless a parameter of the
        dynamics is given. Above 1, it needs ``input_effect="prior"``. Estimates
        always have every sample.
    reduction_tol : float
        The relative error aimed at in a coupled background, for the sake of
        speed. 0 is exact, and feasible up to about 2000 states.
    max_iter : int
        The most iterations of EM.
    tol : float
        EM stops when an iteration after the first gains less than this in
        log-likelihood, for each value of the data.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Attributes
    ----------
    cv_score_ : float | None
        How well the response in one half of the trials predicts the average of the
        other half, as R² at the sensors. None without trials or without the prior.
    sparsity_ : float | None
        The sparsity of the response's prior, if there is one.
    dynamics_ : str
        The form of the background.
    objective_ : ndarray, shape (n_iter,)
        The background's log-likelihood after each iteration, plus the log prior of
        ``Q`` if it is coupled.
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
        The prior variance of the focal response, on average over its window.
    initial_state_ : ndarray, shape (n_states,)
        The mean of the first state.
    initial_scale_ : float
        The covariance of the first state over ``Q``.
    explained_variance_ : float
        The share of the whitened averages that the responses explain after the
        baseline. Without events, the share of the data that the currents explain.
    conditions_ : list of str
        The names of the conditions, in the order of their event codes.
    regressors_ : list of str
        The names of the regressors.
    decim_ : int
        The samples in a step.
    ch_names_ : list of str
        The channels in use.

    See Also
    --------
    apply_kalman_em, GroupInverse, read_kalman_em

    Notes
    -----
    A state is one source if orientations are fixed, and otherwise one of its x, y
    and z components in head coordinates. With rhythms, ``alpha_``,
    ``process_noise_`` and ``transition_`` are those of the single, uncoupled process
    that has the same variance and the same memory over one step.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    >>> import mne
    >>> import mne_dynamics as md
    >>> info = md.simulation.make_info(meg=None, eeg="biosemi32", sfreq=100)
    >>> forward = md.simulation.make_forward(info, grade=2)
    >>> epochs = md.simulation.simulate_evoked(forward, info, snr=3, rng=0).epochs
    >>> noise_cov = mne.compute_covariance(epochs, tmax=0)
    >>> inverse = md.KalmanEMInverse(forward, noise_cov).fit(epochs)
    >>> inverse.get_response().shape
    (324, 61)
    >>> bool(inverse.test_response(epochs, rng=0).data.min() < 0.05)
    True
    """

    forward: mne.Forward
    noise_cov: mne.Covariance
    _: KW_ONLY
    loose: float | str | dict = "auto"
    depth: float | None = 0.8
    rank: Rank = None
    tmin: float | None = None
    tmax: float | None = None
    input_effect: str | np.ndarray | None = "prior"
    sparsity: float | str = "auto"
    dynamics: str = "auto"
    alpha: float | Sequence[float] | np.ndarray | None = None
    process_noise: float | np.ndarray | None = None
    learn_noise: bool = True
    initial_state: str | np.ndarray | None = None
    length_scales: str | Sequence[float] = "auto"
    decim: int | str = "auto"
    reduction_tol: float = 0.01
    max_iter: int = 100
    tol: float = 2e-4
    verbose: Verbose = None

    @logged
    def fit(
        self,
        inst: _Data | Sequence[mne.Evoked],
        events: np.ndarray | None = None,
        *,
        regressors: Sequence[str] | None = None,
        y: Any = None,
        reject_by_annotation: bool = True,
        verbose: Verbose = None,
    ) -> Self:
        """Learn the dynamics and the response.

        Parameters
        ----------
        inst : mne.Evoked | list of mne.Evoked | mne.Epochs | mne.io.Raw
            The recording. Each condition of Epochs has a response of its own, as has
            each of one subject's averages, whose comment names it.
        events : ndarray, shape (n_events, 3) | None
            For Raw, the stimuli, whose responses may overlap. Each code is a
            condition. Without them the model has no input term. Epochs have their
            own conditions, so the label for each that scikit-learn's ``Pipeline``
            passes here is ignored.
        regressors : list of str | None
            Columns of ``epochs.metadata``, or channels of a Raw. Each gets a
            coefficient, which :meth:`get_response` gives by its name. A regressor
            belongs to the conditions in which it varies, whose responses are then
            those at its mean. In the others it may be missing. Durations are seconds.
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

        Notes
        -----
        One linear filter serves all conditions of a fit. **The sizes from separate fits
        cannot be compared**, as each shrinks by its own noise. To compare subjects use
        :class:`GroupInverse`.
        """
        check_y(y, inst)
        events = None if are_labels(events, inst) else events
        data: Any = inst
        if isinstance(inst, list | tuple):
            data, inst = Evokeds(inst), inst[0]
            data.check_names()
        _check_inst(inst, events)
        events = None if events is None else check_events(events)
        settings = self.get_params(deep=False)
        names = regressor_names(regressors)
        problem = open_problem(settings, data, events, reject_by_annotation, names)
        self._keep(fit_model(problem))
        return self

    def _keep(self, fitted: Fitted) -> None:
        """Set the attributes that follow from a fit."""
        self._fitted = fitted
        parameters, prior, locked = fitted.parameters, fitted.prior, fitted.locked
        self.objective_, self.n_iter_ = fitted.objective, len(fitted.objective)
        self.log_likelihood_ = fitted.log_likelihood
        self.explained_variance_ = fitted.explained_variance
        self.cv_score_, self.sparsity_ = fitted.cv_score, fitted.sparsity
        self.dynamics_ = "coupled" if fitted.rhythms is None else "rhythms"
        self.alpha_, self.process_noise_ = parameters.alpha, parameters.q
        self.noise_scale_ = parameters.noise
        self.initial_state_ = parameters.inputs[:, -1]
        self.initial_scale_ = parameters.initial_scale
        self.response_variance_ = None if prior is None else prior.source_variances()
        self.length_scales_ = fitted.head.kernels.scales
        self.conditions_ = [] if locked is None else list(locked.conditions)
        self.regressors_ = [] if locked is None else list(locked.regressors)
        self.decim_, self.ch_names_ = fitted.step, fitted.channels

    def _model(self) -> Fitted:
        self._check_fitted()
        return self._fitted

    def _select(self, pick_ori: str | None, label: Any) -> Selection:
        fitted = self._model()
        return Selection(
            fitted.forward["src"], fitted.normals, fitted.head, pick_ori, label
        )

    @logged
    def apply(
        self,
        inst: _Data | Sequence[mne.Evoked],
        *,
        pick_ori: str | None = None,
        output: str = "current",
        background: bool | str = "auto",
        events: np.ndarray | None = None,
        label: Any = None,
        tmin: float | None = None,
        tmax: float | None = None,
        return_generator: bool = False,
        verbose: Verbose = None,
    ) -> Any:
        """Estimate the currents in a recording, which need not be the fitted one.

        Parameters
        ----------
        inst : mne.Evoked | list of mne.Evoked | mne.Epochs | mne.io.Raw
            The recording. Epochs and Raw go through one linear filter, which is the
            same for every trial and at every time, and reads neither event codes nor
            metadata. The response in an Evoked is estimated afresh under the fitted
            prior. Complex data give complex currents.
        pick_ori : None | "normal" | "vector"
            As in :func:`mne.minimum_norm.apply_inverse`. None gives the magnitude,
            or the signed current if orientations are fixed.
        output : "current" | "std" | "zscore"
            The posterior mean or standard deviation, in A·m, or the mean over the
            spread that noise and background alone would give it. All three are zero
            outside the response's window, if there is no background. The last two
            take the learned prior as known, so they are no interval and no test:
            noise alone reaches z-scores of 5 or 6. Use :meth:`get_moment` and
            :meth:`test_response` for those.
        background : bool | "auto"
            Whether to estimate ongoing activity too. ``"auto"`` does so except for an
            Evoked, in which it is noise that averaging has left. False gives each
            trial the response of its condition, which is **unfit for decoding and for
            tests**.
        events : ndarray, shape (n_events, 3) | None
            For Raw, stimuli whose response is estimated apart and laid out at each of
            them, as is that to the fit's regressors. This too writes the conditions
            into the currents. With ``background=False``, None is the fit's events.
        label : mne.Label | list | None
            The part of the cortex to return, or a list of them.
        tmin, tmax : float | None
            The times to return. The data around them are still used.
        return_generator : bool
            Whether to yield one epoch, or one part of Raw, at a time.
        verbose : bool | str | int | None
            The log level, as in MNE.

        Returns
        -------
        stc : mne.SourceEstimate | list | generator
            The class that ``apply_inverse`` would give, and a list for Epochs. A list
            of averages or of labels gives a list of those results, averages first.
        """
        self._check_fitted()
        check_option("output", output, OUTPUTS)

        def estimate(data: Any, one: Any) -> Any:
            _check_inst(data, events)
            selection = self._select(pick_ori, one)
            window, size = plan_output(data, selection, tmin, tmax, return_generator)
            parts = self._bind(data, events, background)
            stcs = source_estimates(parts, data, selection, output, window, size)
            if return_generator:
                return stcs
            found = list(stcs)
            return found if isinstance(data, mne.BaseEpochs) else found[0]

        if isinstance(inst, list | tuple):
            return [
                for_labels(partial(estimate, e), label) for e in Evokeds(inst).evokeds
            ]
        return for_labels(partial(estimate, inst), label)

    def _bind(self, inst: _Data, events: Any, background: bool | str) -> list:
        check_option("background", background, ("auto", True, False))
        whole_epoch = self.tmin is None and self.tmax is None
        return bind_parts(self._model(), inst, events, background, whole_epoch)

    @logged
    def make_stream(
        self, label: Any = None, *, lag: float = 0.0, pick_ori: str | None = None
    ) -> KalmanStream:
        """Make the model's Kalman filter, for data that arrive in chunks.

        Parameters
        ----------
        label : mne.Label | None
            The part of the cortex to return. A list gives a list of streams.
        lag : float
            How long to wait for further data, in seconds. The longer, the nearer the
            currents are to those of :meth:`apply`.
        pick_ori : None | "normal" | "vector"
            As in :meth:`apply`.

        Returns
        -------
        stream : KalmanStream
            The filter, with its steady-state gain and a state of zero.

        Notes
        -----
        Push data that have the sampling rate of the fit, and were filtered alike.
        Unlike :meth:`apply` a stream cannot subtract the mean of a recording, so remove
        offsets with a causal high-pass filter.
        """
        fitted = self._model()
        samples = round(check_number("lag", lag, 0) * fitted.timing.sfreq)
        return for_labels(
            lambda one: KalmanStream(fitted, self._select(pick_ori, one), samples),
            label,
        )

    @logged
    def to_inverse_operator(
        self, *, fmin: float | None = None, fmax: float | None = None
    ) -> Any:
        """Hand the learned source covariance to MNE's minimum-norm functions.

        Parameters
        ----------
        fmin, fmax : float | None
            The band whose source and noise covariances to take, in Hz. None is the end
            of the data's band.

        Returns
        -------
        operator : mne.minimum_norm.InverseOperator
            With ``method="MNE"`` and ``lambda2=1/9`` it has the regularisation that was
            learned. eLORETA would replace the source covariance by its own.

        Notes
        -----
        The prior is that of single trials, so it favours the sources of a fitted
        response. For maps of ongoing power, fit on the Raw without events. MNE's
        source covariance is diagonal, so the sources of a response count as
        independent, and come out larger than from :meth:`apply`.
        """
        fitted = self._model()
        widths = fitted.band(fmin, fmax)
        with mne.use_log_level("warning"):
            return make_operator(fitted, widths)

    @logged
    def get_response(
        self,
        condition: Condition = None,
        *,
        pick_ori: str | None = None,
        output: str = "current",
        label: Any = None,
        verbose: Verbose = None,
    ) -> Any:
        """Get the stimulus-locked average of the fitted recording.

        Parameters
        ----------
        condition : str | int | list | dict | None
            A name or an event code. A tag, such as ``"auditory"``, or a list pools
            conditions by their trials, as in MNE. Among averages an exact name wins,
            and a tag selects no difference wave. A dict of weights, such as
            ``{"a": 1, "b": -1}``, is a contrast. None serves if there is just one.
            The name of a regressor gives its coefficient, in A·m for one of its units.
        pick_ori : None | "normal" | "vector"
            As in :meth:`apply`.
        output : "current" | "std" | "zscore"
            As in :meth:`apply`. For an interval use :meth:`get_moment`, and for a
            test :meth:`test_response`.
        label : mne.Label | list | None
            The part of the cortex to return. A list gives a list.
        verbose : bool | str | int | None
            The log level, as in MNE.

        Returns
        -------
        stc : mne.SourceEstimate
            The response, free of background and of overlap. Unless
            ``input_effect`` is ``"prior"``, the average of the smoothed currents.
        """
        fitted = self._model()
        check_option("output", output, OUTPUTS)
        locked = fitted.stimulated()
        weights, sfreq = locked.weights(condition), fitted.timing.sfreq

        def estimate(one: Any) -> Any:
            selection = self._select(pick_ori, one)
            rows = fitted.locked_rows(weights, selection, output)
            return selection.wrap(selection.combine(rows), locked.tmin, sfreq)

        return for_labels(estimate, label)

    def _sources(self, condition: Condition) -> SourceList:
        fitted = self._model()
        locked, timing = fitted.stimulated(), fitted.timing
        times = locked.tmin + (timing.lags - locked.samples[0]) / timing.sfreq
        weights = locked.weights(condition)
        return list_sources(fitted.filtered("find_sources"), weights, times)

    def find_sources(
        self, condition: Condition = None, *, level: float = 0.95
    ) -> tuple[mne.Dipole | None, Any]:
        """Name the focal sources of a response, and say where each may lie.

        Parameters
        ----------
        condition : str | int | list | dict | None
            A condition, a contrast or a regressor, as in :meth:`get_response`.
        level : float
            The probability that a region holds.

        Returns
        -------
        dipoles : mne.Dipole | None
            An entry for each source, the largest first: its posterior mean position, in
            head coordinates, and its moment at the time of its peak. ``gof`` is the
            percentage of the estimate's whitened data at that time that one dipole
            at the most probable grid point explains. A mirrored pair has two entries.
            None if there is no source.
        regions : mne.SourceEstimate | None
            A column for each entry, with the probability that the source's centre lies
            at each point, and zero outside its credible region.

        Notes
        -----
        The regions allow for noise, and for an error of the head model like that of a
        template. They take a source for a compact patch, or a mirrored pair of them.
        Two that share a time course can pass for one between them, mostly in EEG.
        Whether there is a response at all is for :meth:`test_response` to say.
        """
        return self._sources(condition).to_mne(self._select(None, None), level)

    def describe_sources(
        self,
        condition: Condition = None,
        *,
        labels: Any = None,
        p: Any = None,
        frame: str = "mri",
        subjects_dir: Any = None,
    ) -> Any:
        """Tabulate the sources of :meth:`find_sources`.

        Parameters
        ----------
        condition : str | int | list | dict | None
            A condition, a contrast or a regressor, as in :meth:`get_response`.
        labels : list of mne.Label | None
            The parcels of an atlas, or regions of a volume as in :meth:`get_moment`.
        p : mne.SourceEstimate | None
            A result of :meth:`test_response` for that condition.
        frame : "head" | "mri" | "mni"
            The frame of the coordinates. ``"mri"`` is FreeSurfer's surface RAS.
        subjects_dir : path-like | None
            Where to find the subject's Talairach transform, for ``"mni"``.

        Returns
        -------
        table : pandas.DataFrame
            A row for each source, in SI units: the ``time`` and the ``amplitude`` of
            its peak; ``x``, ``y``, ``z`` and their ``frame``; ``region_size``, the
            points in its 95% credible region; ``region_radius``, the distance within
            which it lies with 95% probability; the ``label`` that holds it; and ``p``,
            the least where its posterior and its moment are above half their peaks. The
            last two are missing without ``labels`` and ``p``.
        """
        found, forward = self._sources(condition), self._fitted.forward
        return describe_sources(
            found, forward["src"], forward, labels, p, frame, subjects_dir
        )

    def plot_response(
        self,
        condition: Condition = None,
        *,
        tmin: float | None = None,
        tmax: float | None = None,
        level: float = 0.95,
        mask: Any = None,
        show: bool = True,
    ) -> Figure:
        """Plot a response from three sides, with its sources and their time courses.

        Parameters
        ----------
        condition : str | int | list | dict | None
            A condition, a contrast or a regressor, as in :meth:`get_response`.
        tmin, tmax : float | None
            The times over which each point's largest current is shown.
        level : float
            The probability that a region holds.
        mask : mne.SourceEstimate | None
            A result of :meth:`test_response`. The map then shows only currents with
            p ≤ 0.05, and time courses are bold at such times.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure. Each view looks through the whole brain. Up to four sources that
            are active in those times are marked, and numbered as in
            :meth:`find_sources`. A circle holds a source with the probability
            ``level``. A radius above 4 cm is only given in the legend.
        """
        stc = self.get_response(condition)
        forward, src = self._fitted.forward, self._fitted.forward["src"]
        located = isinstance(self._fitted.prior, ComponentFilter)
        found = self._sources(condition) if located else None
        return plot_response(
            src, forward, stc, found, condition, (tmin, tmax), level, mask, show
        )

    @logged
    def get_moment(
        self, label: Any, condition: Condition = None, *, verbose: Verbose = None
    ) -> Any:
        """Get the net current of a region, with its standard error.

        Parameters
        ----------
        label : mne.Label | mne.BiHemiLabel | str | tuple | ndarray | list
            The region. In a volume it is the name of a part of the source space, a
            pair of an atlas file and a name or number in it, vertex numbers, or a
            mask over all sources. A list of regions gives a list of results.
        condition : str | int | list | dict | None
            A condition, a contrast or a regressor, as in :meth:`get_response`.
        verbose : bool | str | int | None
            The log level, as in MNE.

        Returns
        -------
        mean : mne.Evoked
            The region's net current along x, y and z of the head, in A·m.
        std : mne.Evoked
            Its standard error. It counts noise, the uncertainty about where the sources
            lie, and the error of the head model. The mean plus or minus 1.96 of it is a
            nominal 95% interval; :ref:`kalman-figures` has its coverage.

        Notes
        -----
        The mean is the sum of the region's currents in :meth:`get_response`. So the
        region should hold the credible region of its source: the mean shrinks, and the
        error grows, where a source may lie on either side of the border. MEG hardly
        sees radial currents, so the error is large along any axis with a radial part.
        """
        fitted = self._model()
        weights = fitted.stimulated().weights(condition)

        def estimate(one: Any) -> tuple[mne.Evoked, mne.Evoked]:
            region_mask(self._fitted.forward["src"], one)
            name = getattr(one, "name", None)
            return region_moment(fitted, self._select("vector", one), weights, name)

        return for_labels(estimate, label)

    @logged
    def test_response(
        self,
        epochs: mne.BaseEpochs | mne.io.BaseRaw,
        contrast: Condition = None,
        *,
        events: np.ndarray | None = None,
        n_permutations: int = 1000,
        rng: int | np.random.Generator | None = None,
        verbose: Verbose = None,
    ) -> Any:
        """Test where and when there is a response, or a difference, by sign flips.

        Parameters
        ----------
        epochs : mne.Epochs | mne.io.Raw
            The trials. They may be those of the fit, of which only the sources, the
            whitening, the window and the names of the regressors are used. Of a Raw,
            up to 40 stretches stand for trials.
        contrast : str | int | list | dict | None
            What to test, as in :meth:`get_response`. None pools all trials. Conditions
            may differ in their noise and in their numbers of trials.
        events : ndarray, shape (n_events, 3) | None
            For Raw, the stimuli.
        n_permutations : int
            The number of permutations. The least p-value is one or two over one more.
        rng : int | numpy.random.Generator | None
            The seed or generator.
        verbose : bool | str | int | None
            The log level, as in MNE.

        Returns
        -------
        pvalues : mne.SourceEstimate
            Corrected over all sources and times: if there is no effect, the chance
            that any is below 0.05 is at most 5%. They are 1 outside the response's
            window, before the stimulus if a baseline was subtracted, and where the
            estimate of the effect has little current.

        Notes
        -----
        As with any inverse, a significant source shows an effect near it, not at
        exactly that point.

        The test looks for steady oscillations, and for single peaks whose standard
        deviation is at least 1/60 of the window. It has little power for a brief wave
        in a long window: crop the epochs to the times of interest.
        """
        check_type("epochs", epochs, (mne.BaseEpochs, mne.io.BaseRaw), "Epochs or Raw")
        _check_inst(epochs, events)
        fitted, selection = self._model(), self._select(None, None)
        pvalues, tmin = permutation_test(
            fitted, epochs, events, contrast, n_permutations, rng
        )
        return selection.wrap(pvalues, tmin, fitted.timing.sfreq)

    @logged
    def test_power(
        self,
        epochs: mne.BaseEpochs,
        contrast: Condition = None,
        *,
        fmin: float,
        fmax: float,
        tmin: float | None = None,
        tmax: float | None = None,
        baseline: tuple[float | None, float | None] | None = None,
        window: float | None = None,
        n_permutations: int = 1000,
        rng: int | np.random.Generator | None = None,
        verbose: Verbose = None,
    ) -> tuple[Any, Any]:
        """Test where and when induced power changes, by sign flips.

        Parameters
        ----------
        epochs : mne.Epochs
            The trials. Of the fit only the sources, the whitening and the names of any
            regressors are used.
        contrast : str | int | list | dict | None
            Conditions and weights as in :meth:`test_response`, or a column of the
            metadata. Without a baseline, the weights of conditions must sum to zero.
        fmin, fmax : float
            The band, in Hz.
        tmin, tmax : float | None
            The times to test. None is the end of the epoch, but with a baseline the
            test starts after that, and not before 0.
        baseline : tuple of float | None
            Two times. The contrast is then of each trial's change from that period.
        window : float | None
            The length in seconds of successive windows. None is one window.
        n_permutations : int
            The number of permutations.
        rng : int | numpy.random.Generator | None
            The seed or generator.
        verbose : bool | str | int | None
            The log level, as in MNE.

        Returns
        -------
        change : mne.SourceEstimate
            The change in dB, or in dB for one unit of a regressor, along the direction
            that changes most at each source. The times are the windows' centres.
        pvalues : mne.SourceEstimate
            Two-sided, and corrected over all sources and windows.

        Notes
        -----
        Each condition's evoked response is subtracted. One beamformer serves all trials
        and windows, and is blind to the conditions. A significant source shows a change
        near it, not at exactly that point. The direction is chosen from the data, so
        small changes are overstated; the p-values do not depend on that choice.
        """
        check_type("epochs", epochs, mne.BaseEpochs, "Epochs")
        selection, timing = self._select(None, None), (tmin, tmax, baseline, window)
        change, pvalues, *times = power_test(
            self._fitted, epochs, contrast, (fmin, fmax), timing, n_permutations, rng
        )
        return selection.wrap(change, *times), selection.wrap(pvalues, *times)

    @logged
    def extract_label_data(
        self, inst: _Data, labels: Any, *, keep: str | Sequence[str] | None = None
    ) -> Any:
        """Turn a recording into one with a signed channel for each region.

        Parameters
        ----------
        inst : mne.Evoked | mne.Epochs | mne.io.Raw
            The recording.
        labels : list of mne.Label
            The regions, as in :meth:`get_moment`. Their names are the channels'.
        keep : str | list of str | None
            Channels to copy after those, such as an EMG.

        Returns
        -------
        signals : mne.Evoked | mne.Epochs | mne.io.Raw
            With the times, events, metadata and annotations of ``inst``. Regions are
            in A·m: the first principal component of their currents, scaled to one
            source, and positive along their normals. Their type is ``"seeg"``, so
            that MNE takes them for data; its plots mislabel the unit.

        Notes
        -----
        The filter is fixed and instantaneous, so it adds no lag. Regions still leak
        into each other: test links with time reversal, and use no more regions in an
        :class:`MVAR` than the data have dimensions. NaN in a BAD span stays NaN.
        """
        _check_inst(inst, None)
        return extract_label_data(self._model(), inst, labels, keep)

    @logged
    def compute_source_psd(
        self,
        inst: _Data,
        *,
        fmin: float | None = 0.0,
        fmax: float | None = None,
        n_fft: int | None = None,
        pick_ori: str | None = None,
        label: Any = None,
        events: np.ndarray | None = None,
        response: bool | str = "auto",
        verbose: Verbose = None,
    ) -> Any:
        """Compute the power spectra of the currents, by Welch's method.

        Parameters
        ----------
        inst : mne.Evoked | mne.Epochs | mne.io.Raw
            The recording. BAD spans are left out.
        fmin, fmax : float | None
            The frequencies to return, in Hz. None is the end of the data's band.
        n_fft : int | None
            The samples in a Hann window. Windows overlap by half. None is 2 s, or
            the longest unbroken stretch if that is shorter.
        pick_ori : None | "normal"
            None sums the power over the orientations.
        label : mne.Label | list | None
            The part of the cortex to return. A list gives a list.
        events : ndarray, shape (n_events, 3) | None
            For Raw, the stimuli. With ``response=False``, None is the fit's events.
        response : bool | "auto"
            Whether the stimulus-locked part counts, beside the ongoing activity.
            ``"auto"`` counts it if it holds a steady oscillation, or if the epochs have
            no time before 0, as with :func:`mne.make_fixed_length_epochs`.
        verbose : bool | str | int | None
            The log level, as in MNE.

        Returns
        -------
        stc : mne.SourceEstimate
            One-sided densities in (A·m)²/Hz, with frequency in place of time, as
            from :func:`mne.minimum_norm.compute_source_psd`.

        Notes
        -----
        The ongoing activity goes through the background's own filter, which does not
        favour the sources of a response as that of :meth:`apply` does.
        """
        check_option("pick_ori", pick_ori, (None, "normal"))
        check_option("response", response, ("auto", True, False))
        _check_inst(inst, events)
        bound = bind(
            self._model(), inst, events, True, separate=True, own_events=not response
        )

        def estimate(one: Any) -> Any:
            selection = self._select(pick_ori, one)
            return source_psd(bound, selection, fmin, fmax, n_fft, response)

        return for_labels(estimate, label)

    @logged
    def get_residual(
        self,
        inst: _Data | Sequence[mne.Evoked],
        *,
        background: bool | str = "auto",
        events: np.ndarray | None = None,
    ) -> Any:
        """Get what the currents leave unexplained at the sensors.

        Parameters
        ----------
        inst : mne.Evoked | list of mne.Evoked | mne.Epochs | mne.io.Raw
            The recording.
        background : bool | "auto"
            As in :meth:`apply`.
        events : ndarray, shape (n_events, 3) | None
            As in :meth:`apply`.

        Returns
        -------
        residual : mne.Evoked | list of mne.Evoked | mne.Epochs | mne.io.Raw
            The channels in use, projected, less what the estimate predicts there.
        """
        if isinstance(inst, list | tuple):
            options: dict[str, Any] = dict(background=background, events=events)
            return [self.get_residual(e, **options) for e in Evokeds(inst).evokeds]
        _check_inst(inst, events)
        return residual(self._bind(inst, events, background), inst)

    @property
    def transition_(self) -> Any:
        """The sparse matrix ``A`` over sources, which each orientation follows."""
        return self._model().head.kernels.matrix(self.alpha_)

    @property
    def input_effect_(self) -> np.ndarray | None:
        """``B`` in A·m, shape (n_conditions, n_states, n_lags), if there is one.

        Any regressors follow the conditions. Its lags run from ``tmin``, or from where
        the baseline ends, to ``tmax``, and each moves the next sample.
        """
        return self._model().input_effect()

    def plot_fit(self, inst: _Data | Sequence[mne.Evoked], *, show: bool = True) -> Any:
        """Plot the data, what the estimate predicts, and the residual.

        Parameters
        ----------
        inst : mne.Evoked | list of mne.Evoked | mne.Epochs | mne.io.Raw
            The recording. Of Epochs the average is shown, and of Raw the first 10 s.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure | list of matplotlib.figure.Figure
            The figure, or one for each average of a list. After a stimulus, a residual
            of up to about twice the line of the noise is usual. One that follows the
            data is signal that was lost.
        """
        fitted = self._model()
        if isinstance(inst, list | tuple):
            return [self.plot_fit(each, show=show) for each in Evokeds(inst).evokeds]
        _check_inst(inst, None)
        if isinstance(inst, mne.io.BaseRaw):
            inst = inst.copy().crop(0, min(inst.times[-1], _PLOTTED))
        elif isinstance(inst, mne.BaseEpochs):
            inst = loaded_epochs(inst)
            # A free B belongs to one condition, so it does not suit a pooled average.
            inst = inst if fitted.has_input else inst.average(picks="all")
        left = residual([bind(fitted, inst, None, "auto")], inst)
        whitener = fitted.whitener
        if isinstance(inst, mne.BaseEpochs):
            inst, left = inst.average(picks="all"), left.average(picks="all")
        data = projected_copy(inst, left.ch_names)
        rows = channel_rows(whitener.names, data.ch_names)
        noise = np.linalg.norm(whitener.colorer[rows], axis=1)
        return _viz.plot_fit(data, left, noise / getattr(inst, "nave", 1) ** 0.5, show)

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
        return _viz.plot_coupling(self._model().head.kernels, self.alpha_, show)

    def _describe(self) -> dict[str, Any]:
        return {
            "sources": len(self.process_noise_),
            "channels": len(self.ch_names_),
            "conditions": ", ".join(self.conditions_) or "none",
            **({"regressors": ", ".join(self.regressors_)} if self.regressors_ else {}),
            "background": self.dynamics_,
            "iterations": self.n_iter_,
            "explained variance": f"{self.explained_variance_:.1%}",
        } | ({} if self.cv_score_ is None else {"held-out R²": f"{self.cv_score_:.2f}"})


def _check_inst(inst: Any, events: Any) -> None:
    kinds = mne.Evoked, mne.BaseEpochs, mne.io.BaseRaw
    check_type("inst", inst, kinds, "Evoked, Epochs or Raw")
    if events is not None and not isinstance(inst, mne.io.BaseRaw):
        raise ValueError("events go with Raw only: Epochs and Evoked have their own.")
