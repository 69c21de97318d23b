"""Named sources, their regions and their figure, against known truth."""

import mne
import numpy as np
import pytest
from helpers import assert_close
from kept import FILES
from scipy.spatial.distance import cdist

import mne_dynamics as md
from mne_dynamics.simulation import make_forward, misplace_head, simulate_evoked


def fit(forward, sim):
    cov = mne.compute_covariance(sim.epochs, tmax=0)
    return md.KalmanEMInverse(forward, cov, tol=1).fit(sim.epochs.average())


def test_dipoles_have_the_location_time_and_size_of_the_truth(forward, info, tmp_path):
    options = dict(radius=0, snr=3, latencies=(0.08, 0.22), rng=1)
    sim = simulate_evoked(forward, info, **options)
    dipoles, regions = fit(forward, sim).find_sources()
    truth = abs(sim.time_courses).max(axis=1)
    order = np.argsort(-truth)
    assert np.linalg.norm(dipoles.pos[:2] - sim.centers[order], axis=1).max() < 0.006
    np.testing.assert_allclose(
        dipoles.times[:2], np.array([0.08, 0.22])[order], atol=0.011
    )
    np.testing.assert_allclose(dipoles.amplitude[:2], truth[order], rtol=0.3)
    assert np.all(np.diff(dipoles.amplitude) <= 0) and dipoles.gof[:2].min() > 80
    assert isinstance(regions, mne.SourceEstimate) and regions.shape == (
        324,
        len(dipoles),
    )
    assert np.all(regions.data.sum(axis=0) >= 0.95)
    assert np.all(regions.data.sum(axis=0) <= 1 + 1e-9)
    assert_close(forward["source_rr"][regions.data.argmax(axis=0)], sim.centers[order])
    dipoles.save(tmp_path / "sources.dip")


def test_regions_hold_sources_off_the_grid_in_a_misplaced_head(forward, info):
    reached, sizes = [], []
    for seed in range(6):
        moved = misplace_head(info, scatter=0.003, rng=seed)
        sim = simulate_evoked(make_forward(moved, grade=3, skull=0.008), info, rng=seed)
        dipoles, regions = fit(forward, sim).find_sources()
        for center, entry in zip(
            sim.centers, cdist(sim.centers, dipoles.pos).argmin(1), strict=True
        ):
            inside = forward["source_rr"][regions.data[:, entry] > 0]
            reached.append(cdist(inside, [center]).min() < 0.013)
            sizes.append(len(inside))
    assert np.mean(reached) >= 0.9 and np.median(sizes) < 324 / 5


def test_an_extended_source_is_named_once():
    info, places = md.simulation.make_info(), [[-0.05, 0.02, 0.07], [0.04, -0.04, 0.08]]
    sim = simulate_evoked(make_forward(info, grade=4), info, centers=places, rng=0)
    dipoles = fit(make_forward(info, grade=3), sim).find_sources()[0]
    assert len(dipoles) == 2
    assert cdist(sim.centers, dipoles.pos).min(axis=1).max() < 0.015


def test_a_source_between_the_points_is_one_source_between_them():
    info = md.simulation.make_info()
    fine, coarse = (make_forward(info, grade=grade) for grade in (4, 2))
    gaps = cdist(fine["source_rr"], coarse["source_rr"]).min(axis=1)
    errors, chosen = [], np.flatnonzero(gaps > 0.008)
    for seed in range(4):
        center = fine["source_rr"][[np.random.default_rng(seed).choice(chosen)]]
        sim = simulate_evoked(fine, info, centers=center, radius=0, snr=5, rng=seed)
        (position,) = fit(coarse, sim).find_sources()[0].pos
        errors.append(np.linalg.norm(position - center))
    assert np.median(errors) < 0.004, errors


def test_a_noisier_map_is_broader(forward, info):
    sizes = []
    for snr in (0.6, 4):
        sim = simulate_evoked(forward, info, n_patches=1, snr=snr, rng=2)
        sizes.append(np.count_nonzero(fit(forward, sim).find_sources()[1].data[:, 0]))
    assert sizes[0] > 2 * sizes[1]


@pytest.mark.parametrize("n_patches", [1, 2])
def test_only_a_mirrored_source_is_on_both_sides(forward, info, n_patches):
    options = dict(mirrored=True, correlated=True, snr=2, rng=0)
    sim = simulate_evoked(forward, info, n_patches=n_patches, **options)
    inverse, x = fit(forward, sim), forward["source_rr"][:, 0]
    sizes, side = inverse.get_response().data.max(axis=1), np.sign(sim.centers[0, 0])
    share = sizes[x * side < 0].max() / sizes[x * side > 0].max()
    assert share < 0.15 if n_patches == 1 else 0.5 < share < 2
    found = inverse.find_sources()[0].pos[:n_patches]
    assert cdist(sim.centers, found).min(axis=1).max() < 0.015


def test_noise_has_no_source(forward, info):
    epochs = simulate_evoked(forward, info, snr=0, rng=0).epochs
    inverse = md.KalmanEMInverse(forward, mne.compute_covariance(epochs, tmax=0), tol=1)
    assert inverse.fit(epochs).find_sources() == (None, None)
    assert inverse.get_response(output="std").data.min() > 0
    assert (
        inverse.plot_response().axes[-1].get_legend().get_title().get_text()
        == "No focal source"
    )


def test_figure(forward, simulation):
    inverse = fit(forward, simulation)
    figure, dipoles = inverse.plot_response(show=False), inverse.find_sources()[0]
    assert figure.axes[0].images[0].get_array().max() == pytest.approx(
        1e9 * inverse.get_response().data.max()
    )
    assert figure.axes[-1].lines[1].get_ydata().max() == pytest.approx(
        1e9 * dipoles.amplitude[0]
    )
    assert_close(figure.axes[2].lines[0].get_xydata()[0], dipoles.pos[0, :2])
    with pytest.raises(ValueError, match="No sample lies between tmin=1"):
        inverse.plot_response(tmin=1)
    with pytest.raises(ValueError, match="level must lie between 0 and 1"):
        inverse.find_sources(level=95)


def test_fit_of_version_2():
    inverse = md.read_kalman_em(FILES / "v2" / "inverse" / "epochs.h5")
    with pytest.raises(ValueError, match="older release.*Fit again"):
        inverse.find_sources("left")
    assert inverse.plot_response("left").axes[0].images
    label = mne.Label(inverse.forward["src"][0]["vertno"][:20], hemi="lh")
    mean, std = inverse.get_moment(label, "left")
    assert_close(
        mean.data,
        inverse.get_response("left", pick_ori="vector", label=label).data.sum(0),
    )
    assert std.get_data(tmin=0).min() > 0
