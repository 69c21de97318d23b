"""The methods of MVAR that run a fitted model on data, or on noise."""

from typing import Any

import mne
import numpy as np

from .._ar.autoregression import Process
from .._data.instances import with_data
from .._data.series import combine
from .._data.spans import runs
from .._utils.checks import check_number
from .._utils.limits import check_duration
from ._base import Autoregressive
from ._noise import noisy_predictor


class Predicting(Autoregressive):
    """One fitted process, which predicts and simulates its channels."""

    sensor_noise_: np.ndarray

    def _predictor(self) -> Process:
        """Get the process of the channels as they are recorded, noise included."""
        process, noise = self._processes[0], self.sensor_noise_
        if not noise.any():
            return process
        return noisy_predictor(process, self._space, noise, self._n_lags)

    def _one_step(self, inst: Any, residual: bool) -> Any:
        series = self._series(inst)
        order, space, inst = self._n_lags, self._space, series.inst
        predictor = self._predictor()
        shape = len(inst.times), series.n_segments, len(self.ch_names_)
        each = 32.0 * shape[1] * shape[2]
        check_duration("The duration of inst", shape[0], series.sfreq, each)
        data, made = np.zeros(shape), np.zeros(len(inst.times), bool)
        for start, stop in series.spans:
            if stop - start > order:
                block = series.read(start, stop)
                guess = predictor.predict(combine(block, space.unmixing))
                guess = combine(guess, space.mixing)
                made[start + order : stop] = True
                data[start + order : stop] = (
                    block[order:] - guess if residual else guess + series.level(start)
                )
        data = data.transpose(1, 2, 0)
        if not series.is_raw:
            result = with_data(inst, self.ch_names_, data)
            return result.crop(inst.times[order], verbose="error")
        result = with_data(inst, self.ch_names_, data[0])
        gaps = runs(~made) / series.sfreq
        onsets, durations = result.first_time + gaps[:, 0], np.diff(gaps)[:, 0]
        result.annotations.append(onsets, durations, "BAD_no_prediction")
        return result

    def predict(self, inst: Any) -> Any:
        """Predict each sample from those before it.

        Parameters
        ----------
        inst : mne.io.Raw | mne.Epochs | mne.SourceEstimate | ndarray | list
            Data as for :meth:`fit`.

        Returns
        -------
        prediction : mne.io.Raw | mne.Epochs
            Samples without enough past are cut from Epochs. In Raw they are zero,
            and annotated as ``BAD_no_prediction``.
        """
        return self._one_step(inst, False)

    def get_residual(self, inst: Any) -> Any:
        """Get the errors of :meth:`predict`.

        Parameters
        ----------
        inst : mne.io.Raw | mne.Epochs | mne.SourceEstimate | ndarray | list
            Data as for :meth:`fit`.

        Returns
        -------
        residual : mne.io.Raw | mne.Epochs
            On the same samples as the prediction.
        """
        return self._one_step(inst, True)

    def simulate(
        self, duration: float, *, rng: int | np.random.Generator | None = None
    ) -> mne.io.BaseRaw:
        """Draw a recording of zero mean from the model.

        Parameters
        ----------
        duration : float
            Its length in seconds.
        rng : int | numpy.random.Generator | None
            The seed or generator.

        Returns
        -------
        raw : mne.io.Raw
            The recording.
        """
        self._check_fitted()
        sfreq, process = self.info_["sfreq"], self._processes[0]
        n_times = round(check_number("duration", duration, 1 / sfreq) * sfreq)
        if not process.is_stable():
            raise ValueError(
                "The model is unstable. Lower the order or use ridge='auto'."
            )
        check_duration("duration", n_times, sfreq, 32.0 * len(self.ch_names_))
        # The first samples, which remember the start from rest, are dropped.
        rng = np.random.default_rng(rng)
        white = rng.standard_normal((n_times + 2000, len(process.cov)))
        x = process.run(white @ np.linalg.cholesky(process.cov).T)[-n_times:]
        data = self._space.mixing @ x.T
        if self.sensor_noise_.any():
            data += np.sqrt(self.sensor_noise_)[:, None] * rng.standard_normal(
                data.shape
            )
        return mne.io.RawArray(data, self.info_.copy(), verbose=False)
