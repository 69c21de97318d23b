"""The methods of SlidingMVAR that give p-values and intervals."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import mne
import numpy as np

from .._data.containers import make_container
from .._data.series import Series, are_joined_trials, listed, raw_start
from .._utils.checks import check_events, check_option
from .._utils.log import logged
from .._utils.parallel import run_jobs
from . import _lines, _links
from ._base import Autoregressive, check_reach
from ._doubts import warn_of_response, warn_of_spread
from ._epochs import cut_epochs
from ._noise import unit_mixing
from ._orders import check_order
from ._resampling import Refit, bootstrap_bands
from ._sample import Sample, distinct_sample, given_sample, name_lines, piece_length

_HUM_LAGS = 4  # that take up two lines, which would otherwise pass for a late link


class WindowTesting(Autoregressive):
    """A process for each window, with tests of their links."""

    order: int | str
    window: float
    times_: np.ndarray

    def _open_windows(self, inst: Any, events: Any) -> tuple[Series, list[slice]]:
        """Open data, and find the fitted windows in each trial or in the recording."""
        self._check_fitted()
        rate = self.info_["sfreq"]
        width = round(self.window * rate)
        firsts = self.times_ - (width - 1) / 2 / rate
        if events is not None:
            ends = firsts[0], firsts[-1] + (width - 1) / rate
            inst = cut_epochs(
                inst, check_events(events), *ends, self.reject_by_annotation
            )
        inst = listed(inst)
        series = self._series(inst)
        first = series.inst.times[0]
        if series.is_raw and not isinstance(inst, mne.io.BaseRaw):
            first = raw_start(inst, self._tmin)
        spans = series.spans
        if are_joined_trials(series.inst):
            spans = [(0, max(stop - start for start, stop in spans))]
        starts = np.round((firsts - first) * rate).astype(int).tolist()
        for start, time in zip(starts, self.times_, strict=True):
            if not any(a <= start <= b - width for a, b in spans):
                raise ValueError(
                    f"The data have no clean window at {time:.3f} s. Pass those that "
                    "were fitted, with the same events if there were any."
                )
        return series, [slice(start, start + width) for start in starts]

    def _samples(
        self, series: Series, windows: list[slice], clean: bool
    ) -> Iterator[Sample]:
        """Give the sample of each window."""
        options = series, self._space.unmixing, self.order_, self.ridge_
        in_trials, length = series.n_trials > 1, piece_length(series.sfreq)
        whole = given_sample(*options)
        if clean and in_trials:
            whole = distinct_sample(*options, remove_response=True, aligned=True)
        lines = (
            _lines.shared_lines(whole.blocks, series.sfreq) if clean else np.empty(0)
        )
        if len(lines):
            whole = whole.less(name_lines(lines, series.sfreq))
        # Each trial starts at 0, and each span of a recording at its place.
        placed = [(0, x) for x in whole.blocks]
        if not in_trials:
            spans = [a for a, b in series.spans if b - a > self.order_]
            parts = [x[:, [k]] for x in whole.blocks for k in range(x.shape[1])]
            placed = list(zip(spans, parts, strict=True))
        for window in windows:
            found = [
                (x, slice(window.start - first, window.stop - first))
                for first, x in placed
                if first <= window.start and window.stop <= first + len(x)
            ]
            if window.stop - window.start >= length and len(lines):
                sample = replace(whole, blocks=[np.hstack([x[at] for x, at in found])])
                yield replace(sample.pieces(length), lines=lines)
            else:
                # Fitting a level and lines to so few samples would bias the links.
                size = max(length, window.stop - window.start)
                parts = [_lines.clean_window(*each, lines, size) for each in found]
                yield replace(whole, blocks=[np.hstack(parts)])

    @logged
    def test_links(
        self,
        inst: Any,
        *,
        events: np.ndarray | None = None,
        clean: bool = True,
        correction: str | None = "holm",
        time_reversed: bool = False,
        n_jobs: int | None = None,
    ) -> Any:
        """Test each link in each window, as :meth:`MVAR.test_links` does.

        Parameters
        ----------
        inst : mne.io.Raw | mne.Epochs | mne.SourceEstimate | ndarray | list
            The data.
        events : ndarray, shape (n_events, 3) | None
            For Raw, the events to which the windows were locked.
        clean : bool
            Whether to leave out spectral lines and the response that trials share,
            where they are found. False tests the data as given.
        correction : "holm" | "fdr" | None
            Whether to control the chance of any false link in any window, by Holm's
            method, or else the false discovery rate over links and windows.
        time_reversed : bool
            As in :meth:`MVAR.test_links`.
        n_jobs : int | None
            The number of jobs, which share the windows.

        Returns
        -------
        pvalues : mne_connectivity.TemporalConnectivity
            As ``[source, target, window]``, with 1 on the diagonal. A link shows in
            every window that it touches, so up to half a window before it starts.
            ``attrs["removed"]`` names what was left out.
        """
        check_option("clean", clean, (False, True))
        check_option("correction", correction, _links.CORRECTIONS)
        check_option("time_reversed", time_reversed, (False, True))
        series, windows = self._open_windows(inst, events)
        self._require_full_rank("A test of links")
        mixing, length = unit_mixing(self._space), piece_length(series.sfreq)
        unmixing, samples = (
            np.linalg.inv(mixing),
            list(self._samples(series, windows, clean)),
        )
        fewest = min(sample.count for sample in samples)
        check_order(self.order_, self.n_components_, fewest, 0, "Lengthen the window.")
        jobs = [(sample, unmixing, length, time_reversed) for sample in samples]
        pvalues = np.dstack(run_jobs(_test_window, jobs, n_jobs, "Windows"))
        if not time_reversed:
            # Field spread lasts, so the window with the most links speaks for all.
            at = int(np.sum(_links.adjust(pvalues, "holm") < 0.05, (0, 1)).argmax())
            forward, dof = _links.link_statistics(samples[at], unmixing)
            backward = _links.link_statistics(samples[at], unmixing, backward=True)[0]
            cov = mixing @ self._processes[at].cov @ mixing.T
            corrected = (pvalues[..., at] * len(windows)).clip(max=1)
            kept, counts = backward / forward.clip(1e-12), np.full(cov.shape, dof)
            warn_of_spread(corrected, kept, cov, counts, self.ch_names_)
        if samples[0].had_response:
            warn_of_response()
        lags = self.order_ + _HUM_LAGS
        enough = series.count(lags) > 2 * lags * self.n_components_
        if enough and not isinstance(self.order, str):
            check_reach(series, self._space, lags, self.ridge_)
        return make_container(
            _links.adjust(pvalues, correction).swapaxes(0, 1),
            self.ch_names_,
            "pvalue",
            times=self.times_,
            removed="; ".join(samples[0].removed),
        )

    @logged
    def confidence_bands(
        self,
        inst: Any,
        method: str,
        *,
        events: np.ndarray | None = None,
        freqs: Any = None,
        level: float = 0.95,
        n_resamples: int = 200,
        rng: int | np.random.Generator | None = None,
        n_jobs: int | None = None,
    ) -> tuple[Any, Any]:
        """Bound a measure in each window, as :meth:`MVAR.confidence_bands` does.

        Parameters
        ----------
        inst : mne.io.Raw | mne.Epochs | mne.SourceEstimate | ndarray | list
            The fitted data.
        method : str
            As in :meth:`MVAR.connectivity`. For ``"csd"``, its modulus is bounded.
        events : ndarray, shape (n_events, 3) | None
            For Raw, the events to which the windows were locked.
        freqs : array-like | None
            The frequencies in Hz. None is 129 from 0 to Nyquist's.
        level : float
            The confidence level, for each link at each frequency in each window.
        n_resamples : int
            The number of resamples, at least ``1 / (1 - level)``.
        rng : int | numpy.random.Generator | None
            The seed or generator.
        n_jobs : int | None
            The number of jobs, which share the windows.

        Returns
        -------
        lower, upper : mne_connectivity.SpectroTemporalConnectivity
            The bounds, as ``[source, target, frequency, window]``.
        """
        self._check_method(method)
        samples = list(self._samples(*self._open_windows(inst, events), clean=False))
        fewest = min(sample.count for sample in samples)
        freqs = self._check_bootstrap(freqs, level, n_resamples, fewest)
        refit = Refit(
            self._space, self.ridge_, None, method, freqs, self.info_["sfreq"]
        )
        # With one seed, all windows draw the same trials and the bands are smooth.
        seed = np.random.default_rng(rng).integers(2**63)
        jobs = [
            (sample, refit, level, n_resamples, np.random.default_rng(seed), 1)
            for sample in samples
        ]
        bounds = np.array(run_jobs(bootstrap_bands, jobs, n_jobs, "Windows")).T
        lower, upper = (
            make_container(
                bounds[..., k, :], self.ch_names_, method, freqs, self.times_
            )
            for k in (0, 1)
        )
        return lower, upper


def _test_window(
    sample: Sample, unmixing: np.ndarray, length: int, time_reversed: bool
) -> np.ndarray:
    pvalues = _links.link_pvalues(sample, unmixing, length)[0]
    if time_reversed:
        return np.maximum(pvalues, _links.reversal_pvalues(sample, unmixing))
    return pvalues
