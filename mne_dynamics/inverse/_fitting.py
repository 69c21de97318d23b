"""The steps of a fit, from the estimator's settings and a recording."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import mne
import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._data.montage import forward_faults, source_channels
from .._data.whitening import (
    Whitener,
    check_live,
    compensation_grade,
    make_whitener,
)
from .._noise.structure import band_covariances
from .._utils.checks import (
    check_int,
    check_number,
    check_option,
    check_type,
)
from .._utils.log import logger, warn
from ._coupled.background import CoupledBackground
from ._coupled.em import EM
from ._coupled.parameters import Held, Parameters, hold
from ._coupled.transition import CoupledHead, couple
from ._em import History
from ._inputs.averages import Averages
from ._inputs.continuous import Continuous
from ._inputs.forward import make_head, normals
from ._inputs.head import Head
from ._inputs.recording import Recording, check_fit_size, check_length, open_recording
from ._inputs.timing import (
    NYQUIST,
    Timing,
    redundancy,
    resolution,
    response_lags,
    samples_of,
)
from ._response.filter import Response
from ._response.prior import Learner, cross_validate, make_learner
from ._response.search import DEFAULT_SPARSITY
from ._results.fitted import Fitted
from ._results.residual import (
    describe_eyes,
    describe_loss,
    explained_continuous,
    explained_locked,
    is_open,
)
from ._rhythms.em import RhythmsEM
from ._rhythms.parameters import Rhythms
from ._rhythms.spectra import Spectra, find_hum, sum_spectra

_MIN_STEPS = 16  # that decim="auto" leaves in the window
# Line noise with more than this share of the power, which noise_cov does not describe,
# leaks into the other bands and draws their sources to its own pattern.
_MAX_LINE_NOISE = 0.9


@dataclass(frozen=True, kw_only=True)
class Problem:
    """The settings, the head and the recording, checked against each other."""

    settings: SimpleNamespace
    info: mne.Info
    channels: list[str]
    head: CoupledHead
    whitener: Whitener
    recording: Recording
    coupled: bool  # the form of the background
    held: Held
    edge: float  # of the data's band, in cycles a sample
    step: int
    n_cosines: int  # that the window of the response needs in that band

    @property
    def sparsity(self) -> float:
        """The sparsity as a number."""
        given = self.settings.sparsity
        return DEFAULT_SPARSITY if isinstance(given, str) else float(given)

    def learner(self) -> Learner:
        """Prepare to learn the response."""
        given, names, matrix = self.settings, self.whitener.names, self.whitener.matrix
        structure = band_covariances(given.noise_cov, self.info, names, matrix)
        axes, sines = normals(given.forward), self.recording.starts_inside()
        return make_learner(
            self.head, axes, self.recording, self.n_cosines, structure, sines=sines
        )


def open_problem(
    settings: dict[str, Any],
    inst: Any,
    events: Any = None,
    reject: bool = True,
    regressors: Sequence[str] = (),
    tell: Callable[[str], None] = warn,
) -> Problem:
    """Whiten the forward solution and the recording, and find its band and stimuli."""
    given, sfreq = SimpleNamespace(**settings), float(inst.info["sfreq"])
    by_prior = _is_text(given.input_effect, "prior")
    _check_settings(given)
    if regressors and not by_prior:
        raise ValueError("regressors need input_effect='prior', which is the default.")
    channels = source_channels(inst.info, given.noise_cov, given.forward)
    parts = getattr(inst, "evokeds", [inst])
    faults = (forward_faults(part.info, given.forward, channels) for part in parts)
    for fault in dict.fromkeys(sum(faults, [])):
        tell(fault)
    # Sorted channels make even the rounding independent of their order.
    whitener = make_whitener(given.noise_cov, inst.info, sorted(channels), given.rank)
    head, whitener = make_head(
        given.forward, inst.info, whitener, given.loose, given.depth
    )
    coupled = _is_coupled(given, head)
    head = couple(head, given.forward["src"] if coupled else None, given.length_scales)

    lags = response_lags(inst, given.tmin, given.tmax)
    onset = lags.start + (not by_prior)
    if by_prior and given.tmin is None and not isinstance(inst, mne.io.BaseRaw):
        lags = range(samples_of(inst)[0], lags.stop)
    check_fit_size(inst, events, lags, 1, head.gain.shape, by_prior, len(regressors))
    # B at one lag moves the state at the next.
    acting = np.array(lags) + (not by_prior)
    timing = Timing(sfreq=sfreq, decim=1, lags=acting, onset=onset, center=by_prior)
    recording = open_recording(inst, whitener, timing, reject, regressors)
    check_length(recording)
    edge = recording.edge()
    step, n_cosines = _step(given, edge, len(lags)), resolution(len(lags), edge)
    check_fit_size(
        inst, events, lags, n_cosines, head.gain.shape, by_prior, len(regressors)
    )
    if coupled:
        recording.timing = replace(timing, decim=step)
        check_length(recording)
    if isinstance(recording, Continuous):
        recording.set_events(events)
        recording.set_regressors(regressors)
    check_live(recording.spread, whitener.names, inst.info)
    if both := sorted(set(regressors) & set(recording.conditions)):
        raise ValueError(f"{both} name both conditions and regressors: rename them.")
    logger.info(
        "Fitting %d sources to %d components, %d condition(s), up to %.3g Hz",
        len(head.depth),
        len(head.gain),
        len(recording.codes),
        edge * sfreq,
    )
    return Problem(
        settings=given,
        info=inst.info,
        channels=channels,
        head=head,
        whitener=whitener,
        recording=recording,
        coupled=coupled,
        held=hold(head, (len(recording.codes), len(lags)), settings, by_prior),
        edge=edge,
        step=step,
        n_cosines=n_cosines,
    )


def _is_coupled(given: SimpleNamespace, head: Head) -> bool:
    asked = dict(
        input_effect=not _is_text(given.input_effect, "prior"),
        alpha=given.alpha is not None,
        process_noise=given.process_noise is not None,
        learn_noise=not given.learn_noise,
        initial_state=given.initial_state is not None,
        length_scales=not isinstance(given.length_scales, str),
    )
    names = [name for name, is_set in asked.items() if is_set]
    if given.dynamics == "rhythms" and names:
        raise ValueError(
            f"{names[0]} is an option of dynamics='coupled'. Leave it at its "
            "default, or dynamics at 'auto'."
        )
    # Only where the sensors resolve every source can their coupling be seen.
    resolved = head.gain.shape[1] <= len(head.gain)
    return given.dynamics == "coupled" or (
        given.dynamics == "auto" and (bool(names) or resolved)
    )


def _step(given: SimpleNamespace, edge: float, n_lags: int) -> int:
    by_prior = _is_text(given.input_effect, "prior")
    if isinstance(given.decim, str):
        check_option("decim", given.decim, ("auto",))
        if by_prior and given.alpha is None and given.process_noise is None:
            return max(min(redundancy(edge), n_lags // _MIN_STEPS), 1)
        return 1
    if (decim := check_int("decim", given.decim)) > 1 and not by_prior:
        raise ValueError("decim above 1 needs input_effect='prior'. Resample the data.")
    return decim


def learn_response(
    problem: Problem, averages: Averages
) -> tuple[Response, float | None]:
    """Learn the response and its held-out R², and tell of any signal that it loses."""
    if is_open(averages):
        warn(
            "Strictly periodic stimuli that overlap cannot be told apart, so much "
            "of the response is undetermined: lower tmax.",
            ConvergenceWarning,
        )
    recording, learner, score = problem.recording, problem.learner(), None
    if recording.can_split():
        halves = [recording.averages(problem.n_cosines, half) for half in (0, 1)]
        scored = recording.timing.lags >= recording.timing.onset
        score = cross_validate(
            learner, halves, recording.mixing, problem.sparsity, scored
        )
        logger.info("    Held-out R² %.2f", score)
    response = learner.learn(averages, problem.sparsity).estimate(averages)
    for fault in find_faults(problem, learner, averages, response.at_sensors()):
        warn(fault)
    return response, score


def find_faults(
    problem: Problem, learner: Learner, averages: Averages, predicted: np.ndarray
) -> list[str]:
    """Describe the signals in the averages that are not the brain's, or are lost."""
    recording, given = problem.recording, problem.settings
    remedy = (
        "Mark bad channels, remove artefacts, and check that the forward solution "
        "covers the source; or lower sparsity."
    )
    whole_epoch = given.tmin is None and given.tmax is None
    faults = (
        describe_loss(recording, averages, predicted, whole_epoch, remedy),
        describe_eyes(learner, recording, averages, problem.info, problem.whitener),
    )
    return [fault for fault in faults if fault]


def measure_spectra(problem: Problem, predicted: np.ndarray | None) -> Spectra:
    """Sum the spectra of what the response leaves, and tell of line noise in them."""
    recording, sfreq = problem.recording, problem.recording.timing.sfreq
    spectra = sum_spectra(recording.pieces(), predicted, sfreq, NYQUIST / problem.step)
    share, freq = find_hum(spectra, sfreq)
    if share > _MAX_LINE_NOISE:
        warn(
            f"Line noise near {freq:.0f} Hz is {share:.0%} of the whitened data's "
            "power, and distorts the estimate at other frequencies too. Remove "
            "it with a notch or low-pass filter, and fit again."
        )
    return spectra


def learn_background(
    problem: Problem, predicted: np.ndarray | None
) -> tuple[Parameters, Rhythms | None, History]:
    """Learn the dynamics of what the response leaves at the sensors."""
    given, recording, head = problem.settings, problem.recording, problem.head
    rhythms = None
    if problem.coupled:
        batches = [batch.less(predicted) for batch in recording.batches()]
        coupled = EM(head, batches, problem.held, given.reduction_tol)
        parameters, history = coupled.run(given.max_iter, given.tol)
    else:
        spectra = measure_spectra(problem, predicted)
        em = RhythmsEM(head, spectra, recording.mixing, recording.timing.sfreq)
        history = em.run(given.max_iter, given.tol)
        rhythms, parameters = em.rhythms(), em.summary(problem.step)
    if not history.converged:
        warn(history.complaint(given.tol), ConvergenceWarning)
    return parameters, rhythms, history


def fit_model(problem: Problem) -> Fitted:
    """Learn the response and then the background, and measure what they explain."""
    given, recording = problem.settings, problem.recording
    averages = response = predicted = score = None
    if len(recording.counts):
        averages = recording.averages(problem.n_cosines)
        if _is_text(given.input_effect, "prior"):
            response, score = learn_response(problem, averages)
            predicted = response.at_sensors()
    parameters, rhythms, history = learn_background(problem, predicted)
    fitted = Fitted(
        forward=given.forward,
        channels=problem.channels,
        head=problem.head,
        whitener=problem.whitener,
        timing=recording.timing,
        parameters=parameters,
        rhythms=rhythms,
        prior=response.filter if response else None,
        step=problem.step,
        reduction_tol=float(given.reduction_tol),
        compensation=compensation_grade(problem.info, problem.channels),
        lowpass=problem.edge * recording.timing.sfreq,
        objective=history.objective,
        log_likelihood=history.log_likelihood,
        sparsity=problem.sparsity if response else None,
        cv_score=score,
    )
    if averages is not None:
        fitted.locked = fitted.lock(recording, response)
        explained = explained_locked(fitted, averages, recording.covered())
    elif isinstance(fitted.background, CoupledBackground):
        explained = explained_continuous(fitted.background, recording.batches())
    else:
        explained = history.explained
    fitted.explained_variance = explained
    logger.info(
        "    %d iterations, %.1f%% explained", len(history.objective), 100 * explained
    )
    return fitted


def _is_text(value: Any, text: str) -> bool:
    return isinstance(value, str) and value == text


def _check_settings(given: SimpleNamespace) -> None:
    check_type("forward", given.forward, mne.Forward, "an mne.Forward")
    check_type("noise_cov", given.noise_cov, mne.Covariance, "an mne.Covariance")
    if isinstance(given.input_effect, str):
        check_option("input_effect", given.input_effect, ("prior", "ml"))
    if isinstance(given.sparsity, str):
        check_option("sparsity", given.sparsity, ("auto",))
    else:
        check_number("sparsity", given.sparsity, 1)
    check_option("dynamics", given.dynamics, ("auto", "rhythms", "coupled"))
    check_number("reduction_tol", given.reduction_tol, 0, 1)
    check_number("tol", given.tol, 0)
    check_int("max_iter", given.max_iter)
    for name in ("tmin", "tmax"):
        if getattr(given, name) is not None:
            check_number(name, getattr(given, name))
