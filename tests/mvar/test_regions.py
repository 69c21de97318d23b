"""Time courses of regions: their rank, their signs, their advice and their plots."""

from itertools import combinations

import mne
import numpy as np
import pytest
from mne.io.constants import FIFF
from scipy.signal import lfilter

import mne_dynamics as md

CHAIN = md.simulation.simulate_chain(40, rng=0)[0].get_data()
NAMES = [
    f"{name}-{hemi}"
    for name in ("caudalanteriorcingulate", "lateralorbitofrontal", "parsopercularis")
    for hemi in ("lh", "rh")
]


def regions(x, kinds="dipole"):
    """Type them as extract_label_data does, if they are currents."""
    info = mne.create_info(NAMES[: len(x)], 100, kinds)
    for channel in info["chs"]:
        if channel["kind"] == FIFF.FIFFV_DIPOLE_WAVE:
            channel.update(kind=FIFF.FIFFV_SEEG_CH, unit=FIFF.FIFF_UNIT_AM)
    return mne.io.RawArray(1e-3 * x, info)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_more_regions_than_dimensions_are_named(dtype):
    x = (np.random.default_rng(0).normal(size=(6, 4)) @ CHAIN).astype(dtype)
    for model in md.MVAR(2), md.SlidingMVAR(2, window=20, step=20):
        with pytest.warns(RuntimeWarning, match="6 source signals have only rank 4"):
            model.fit(regions(x))
        with pytest.warns(RuntimeWarning, match="rank 4.*fewer regions"):
            model.fit(x, sfreq=100, names=NAMES)
    assert md.MVAR(2, n_components=4).fit(regions(x)).n_components_ == 4


def test_kept_channels_are_modelled_and_their_rank_is_their_own():
    x = np.vstack([CHAIN, -CHAIN[2:].sum(axis=0)])
    kinds = ["dipole", "dipole", "eeg", "eeg", "eeg"]
    assert md.MVAR(2).fit(regions(x, kinds)).ch_names_ == NAMES[:5]
    raw = regions(CHAIN * np.c_[[1, 1, 1e4, 1]], ["dipole", "dipole", "emg", "dipole"])
    found = md.MVAR(2).fit(raw).test_links(raw).get_data("dense") < 0.01
    assert np.argwhere(found).tolist() == [[0, 1], [1, 2]]


def test_magnitudes_are_named_with_the_remedy():
    x = 1e-3 * abs(CHAIN)
    trials = list(x.reshape(4, 20, -1).swapaxes(0, 1))
    for inst, options in (
        (mne.SourceEstimate(1e9 * x, [[0, 1], [0, 1]], 0, 0.01), {}),
        (x, dict(sfreq=100)),
        (trials, dict(sfreq=100, names=NAMES[:4])),
    ):
        with pytest.warns(RuntimeWarning, match="never negative.*pick_ori='normal'"):
            md.MVAR(2).fit(inst, **options)
    with pytest.warns(RuntimeWarning, match=f"^'{NAMES[3]}' are never negative"):
        md.MVAR(2).fit(regions(np.vstack([CHAIN[:3], abs(CHAIN[3])])))
    # Rates and counts are positive by nature.
    md.MVAR(2).fit(70 + 1e6 * CHAIN, sfreq=100)


@pytest.mark.parametrize("kind", ["eeg", "dipole", "misc"])
def test_only_sensors_are_told_to_model_sources(kind):
    rng = np.random.default_rng(0)
    x = [lfilter([1], [1, a], rng.standard_normal(6000)) for a in (-0.9, 0, 0.6)]
    raw = regions(rng.uniform(0.5, 1.5, (2, 3)) @ x, kind)
    with pytest.warns(RuntimeWarning, match="field spread.*time_reversed") as caught:
        md.MVAR(8).fit(raw).test_links(raw)
    assert any("model sources" in str(k.message) for k in caught) == (kind == "eeg")


def test_the_names_of_an_atlas_do_not_collide():
    raw = regions(np.random.default_rng(0).standard_normal((6, 2000)))
    for model in md.MVAR(1), md.SlidingMVAR(1, window=5, step=5):
        figure = model.fit(raw).plot_connectivity(freqs=[5, 10])
        figure.draw_without_rendering()
        texts = [ax.title for ax in figure.axes[:6]]
        texts += [ax.yaxis.label for ax in figure.axes[:36:6]]
        assert "".join(texts[0].get_text().split()) == f"to{NAMES[0]}"
        boxes = [text.get_window_extent() for text in texts]
        assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
        assert all(figure.bbox.contains(*box.min) for box in boxes)
    assert "2 of 6 channels" in model.plot_connectivity(picks=[0, 5]).get_suptitle()
