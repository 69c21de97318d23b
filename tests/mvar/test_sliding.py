"""SlidingMVAR against separate fits, and the paper's dip."""

import mne
import numpy as np
import pytest
from helpers import assert_close
from statsmodels.tsa.api import VAR

import mne_dynamics as md
from mne_dynamics.simulation import simulate_chain, simulate_tapping


@pytest.mark.parametrize("step", [0.07, 1.0, 1.5])
def test_windows_equal_separate_fits(step):
    raw = simulate_chain(12, rng=0)[0].set_annotations(mne.Annotations(5, 0.5, "BAD"))
    sliding = md.SlidingMVAR(2, window=1, step=step).fit(raw)
    starts = sliding.times_ - 0.495
    assert np.all((starts < 4.001) | (starts > 5.499)) and starts[-1] > 11 - step
    pdc = sliding.connectivity("pdc", freqs=[10, 20]).get_data("dense")
    for k in (0, 2, -1):
        model = md.MVAR(2).fit(raw.copy().crop(round(starts[k], 2), starts[k] + 0.99))
        assert sliding.synchronization_[k] == pytest.approx(model.synchronization_)
        normalized = sliding.normalized_synchronization_[k]
        assert normalized == pytest.approx(model.normalized_synchronization_)
        assert_close(
            pdc[..., k], model.connectivity("pdc", freqs=[10, 20]).get_data("dense")
        )
    assert sliding.compute_tfr().sfreq == pytest.approx(1 / step)
    assert_close(sliding.compute_tfr().data[..., -1], model.compute_psd().get_data())


def test_tapping_dips_at_contact(tmp_path):
    info = mne.pick_info(md.simulation.make_info(), range(0, 306, 8))
    tapping = simulate_tapping(md.simulation.make_forward(info, grade=2), info, rng=0)
    sliding = md.SlidingMVAR(3, window=0.1, step=0.02)
    sliding.fit(tapping.raw, events=tapping.contacts).save(tmp_path / "s.h5")
    copy = md.read_sliding_mvar(tmp_path / "s.h5")
    s, far = copy.synchronization_, abs(copy.times_) > 0.25
    assert abs(copy.times_[s.argmin()]) < 0.04
    assert s.min() < s[far].mean() - 5 * s[far].std()
    np.testing.assert_array_equal(
        copy.plot_synchronization().axes[0].lines[0].get_ydata(), s
    )


def test_short_and_flat_windows():
    raw = simulate_chain(5, rng=0)[0]
    with pytest.raises(ValueError, match="too short.*ridge='auto'"):
        md.SlidingMVAR(6, window=0.3, step=0.1).fit(raw)
    sliding = md.SlidingMVAR(6, window=0.3, step=0.1, ridge="auto").fit(raw)
    assert sliding.ridge_ > 0 and np.isfinite(sliding.synchronization_).all()
    raw[1, 200:330] = 0
    with pytest.raises(ValueError, match="flat or redundant in the window at 2.495"):
        md.SlidingMVAR(2, window=1, step=0.5).fit(raw)


def test_real_seizure(data_dir):
    raw = mne.io.read_raw(data_dir / "ecog_seizure/sample_ecog.edf")
    raw.info["bads"] = ["EKGL", "EKGR"]
    sliding = md.SlidingMVAR(3, window=2, step=0.5).fit(raw)
    # The offsets of these channels are far larger than their signals.
    x = raw.get_data(sliding.ch_names_)
    x = 1e6 * x[:, : round(2 * raw.info["sfreq"])]
    expected = np.linalg.slogdet(VAR(x.T).fit(3).sigma_u_mle)[1] + 2 * 76 * np.log(1e-6)
    assert sliding.synchronization_[0] == pytest.approx(expected, abs=1e-3)


def test_choice_of_order():
    raw = simulate_chain(60, rng=0)[0]
    sliding = md.SlidingMVAR("bic", window=20, step=20, max_order=6).fit(raw)
    each = [
        md.MVAR(max_order=6).fit(raw.copy().crop(start, start + 19.99)).criteria_
        for start in (0, 20, 40)
    ]
    for name, curve in sliding.criteria_.items():
        assert_close(curve, np.mean([curves[name] for curves in each], axis=0))
    fixed = md.SlidingMVAR(2, window=20, step=20).fit(raw)
    assert sliding.order_ == 2 and len(sliding.plot_order().axes[0].lines) == 5
    assert_close(sliding.synchronization_, fixed.synchronization_)
    with pytest.raises(ValueError, match="No orders were compared"):
        fixed.plot_order()
