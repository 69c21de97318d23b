"""The disturbances of the simulator have the sizes that are asked for."""

import numpy as np
import pytest
from scipy.stats import kurtosis

from mne_dynamics.simulation import simulate_emg

OPTIONS = dict(
    onsets=np.arange(3, 28, 3.0), burst=(1, 1), snr=30, motor_units=60, rng=0
)


def draw(**options):
    return simulate_emg(30, **OPTIONS | options).raw.get_data()[0] / 5e-6


def level(x, start, stop):
    return 10 * np.log10(np.mean(x[round(1000 * start) : round(1000 * stop)] ** 2))


def test_levels():
    x = draw(light=20, tone=15, noise_step=9)
    found = [
        level(x, *span) for span in ((3, 4), (9, 10), (5, 6), (4.1, 4.6), (13.1, 13.6))
    ]
    np.testing.assert_allclose(found, [30, 20, 15, 0, 9], atol=0.7)
    assert np.median(draw(envelope=0.1)[3200:3900]) == pytest.approx(10**1.5, rel=0.15)
    assert kurtosis(draw(motor_units=2)[3000:4000]) > 2 > kurtosis(draw()[3000:4000])


def test_added_parts():
    plain = draw()
    spikes = draw(firing=20) - plain
    assert not spikes[:8900].any() and spikes.max() == pytest.approx(20, rel=0.02)
    assert 300 < abs(draw(motion=400) - plain).max() <= 400
    assert np.mean(draw(dropouts=1) == 0) == pytest.approx(0.11, abs=0.03)
    hum = (draw(hum=50, wander=0.5) - plain)[:2000]
    assert abs(np.fft.rfft(hum, 20_000)).argmax() / 20 == pytest.approx(50.5, abs=0.06)
    with pytest.raises(ValueError, match="motor_units"):
        draw(motor_units=0)
