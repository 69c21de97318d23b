"""MVAR against statsmodels, the paper's equations and closed forms."""

import mne
import numpy as np
import pytest
from helpers import assert_close, relative_error
from mne_connectivity import read_connectivity
from scipy.linalg import solve_discrete_are
from statsmodels.tsa.api import VAR

import mne_dynamics as md
from mne_dynamics.mvar._measures import MEASURES
from mne_dynamics.simulation import simulate_chain

FREQS = np.array([0, 7.3, 10, 21, 50])


@pytest.fixture(scope="module")
def raw():
    return simulate_chain(100, rng=0)[0]


@pytest.fixture(scope="module")
def model(raw):
    return md.MVAR().fit(raw)


def like(raw, data):
    return mne.io.RawArray(data, raw.info.copy())


def dense(container):
    return container.get_data("dense")


@pytest.mark.parametrize("scale", [1e-15, 1, 1e6])
def test_equals_statsmodels(raw, scale, monkeypatch):
    monkeypatch.setattr("mne_dynamics._data.series._BLOCK_SIZE", 1)
    x = 1e6 * raw.get_data() + 5
    model = md.MVAR("aic", max_order=8).fit(like(raw, scale * x))
    peer, curves = VAR(x.T).fit(8, ic="aic"), VAR(x.T).select_order(8).ics
    assert model.order_ == peer.k_ar
    assert_close(model.coef_, peer.coefs, 1e-9)
    assert_close(model.intercept_, scale * peer.intercept, 1e-9)
    assert_close(model.residual_cov_, scale**2 * peer.sigma_u_mle, 1e-9)
    shift = 8 * np.log(scale)
    log_det = np.linalg.slogdet(peer.sigma_u_mle)[1]
    assert model.synchronization_ - shift == pytest.approx(log_det, abs=1e-9)
    normalized = log_det - np.log(x[:, peer.k_ar :].var(axis=1)).sum()
    assert model.normalized_synchronization_ == pytest.approx(normalized)
    curves |= dict(hq=curves["hqic"], fpe=np.log(curves["fpe"]))
    for name, curve in model.criteria_.items():
        np.testing.assert_allclose(curve - shift, curves[name], atol=1e-9)
    assert model.spectral_radius() == pytest.approx(1 / abs(peer.roots).min())
    whiteness = peer.test_whiteness(20, adjusted=True)
    found = model.test_whiteness(like(raw, scale * x), n_lags=20)
    assert found == pytest.approx((whiteness.test_statistic, whiteness.pvalue))


def test_equals_equations_2_to_8(raw):
    M, x = 3, raw.get_data()
    X = [x[:, M - m : x.shape[1] - m] for m in range(M + 1)]
    X = [part - part.mean(axis=1, keepdims=True) for part in X]
    alpha, N, B, A = {}, {}, {}, {}
    for m in range(1, M + 1):
        for r in range(1, m):
            total = sum(alpha[m, j] @ alpha[r, j].T for j in range(1, r))
            alpha[m, r] = (total - X[m] @ X[r].T) @ np.linalg.inv(N[r]).T
        total = sum(alpha[m, r] @ alpha[m, r].T for r in range(1, m))
        N[m] = np.linalg.cholesky(X[m] @ X[m].T - total)
        total = sum(B[r] @ alpha[m, r].T for r in range(1, m))
        B[m] = (X[0] @ X[m].T + total) @ np.linalg.inv(N[m]).T
    for m in range(M, 0, -1):
        total = sum(A[r] @ alpha[r, m] for r in range(m + 1, M + 1))
        A[m] = (B[m] + total) @ np.linalg.inv(N[m])
    assert_close(md.MVAR(M).fit(raw).coef_, [A[m] for m in (1, 2, 3)], 1e-9)


def least_squares(segments, order):
    windows = [
        np.lib.stride_tricks.sliding_window_view(x, order + 1, 1) for x in segments
    ]
    lagged = np.concatenate(windows, axis=1)[..., ::-1].transpose(1, 2, 0)
    lagged = lagged - lagged.mean(axis=0)
    fit = np.linalg.lstsq(lagged[:, 1:].reshape(len(lagged), -1), lagged[:, 0])[0]
    return fit.reshape(order, 4, 4).swapaxes(1, 2)


def test_no_lag_crosses_an_edge(raw):
    x = raw.get_data()
    trials = x.reshape(4, -1, 20).swapaxes(0, 1)
    for inst, options in (
        (mne.EpochsArray(trials, raw.info), {}),
        (list(trials), dict(sfreq=100)),
    ):
        model = md.MVAR(max_order=5).fit(inst, **options)
        assert_close(model.coef_, least_squares(trials, 2))
    evoked = mne.EpochsArray(trials + np.arange(20), raw.info)
    model = md.MVAR(2, subtract_evoked=True).fit(evoked)
    assert_close(model.coef_, least_squares(trials - trials.mean(axis=0), 2))
    broken = like(raw, np.where(np.arange(10000) // 100 == 30, np.nan, x))
    broken.set_annotations(mne.Annotations(30, 1, "bad"))
    assert_close(
        md.MVAR(2).fit(broken).coef_, least_squares([x[:, :3000], x[:, 3100:]], 2)
    )
    joined = mne.concatenate_raws([raw.copy(), like(raw, x + 1e-2)])
    assert_close(md.MVAR(2).fit(joined).coef_, least_squares([x], 2))


def test_measures_match_closed_forms(model):
    shifts = np.exp(-2j * np.pi * FREQS[:, None] / 100 * [1, 2])
    A = np.eye(4) - np.einsum("fm,mij->fij", shifts, model.coef_)
    H, cov = np.linalg.inv(A), model.residual_cov_
    S = H @ cov @ H.conj().swapaxes(1, 2)

    def unit(matrices):
        roots = np.sqrt(np.einsum("fii->fi", matrices).real)
        return matrices / roots[:, None] / roots[:, :, None]

    impulse = [np.zeros((4, 4)), np.eye(4)]
    for _ in range(500):
        impulse.append(model.coef_[0] @ impulse[-1] + model.coef_[1] @ impulse[-2])
    ffdtf = abs(H) / np.sqrt(50 * np.sum(np.square(impulse), axis=(0, 2)))[:, None]
    weighted = abs(A) / np.sqrt(np.diag(cov))[:, None]
    expected = dict(
        csd=S.conj() / 50,
        coh=abs(unit(S)),
        imcoh=-unit(S).imag,
        pcoh=abs(unit(np.linalg.inv(S))),
        pdc=abs(A) / np.sqrt(np.sum(abs(A) ** 2, axis=1, keepdims=True)),
        gpdc=weighted / np.sqrt(np.sum(weighted**2, axis=1, keepdims=True)),
        dtf=abs(H) / np.sqrt(np.sum(abs(H) ** 2, axis=2, keepdims=True)),
        ffdtf=ffdtf,
        ddtf=ffdtf * abs(unit(np.linalg.inv(S))),
    )
    for method, values in expected.items():
        assert_close(dense(model.connectivity(method, freqs=FREQS)), values.T)
    for method in MEASURES:
        some, one = (dense(model.connectivity(method, freqs=f)) for f in (FREQS, [10]))
        assert_close(one[..., 0], some[..., 2], 1e-12)
    power = model.compute_psd(freqs=FREQS).get_data()
    assert_close(power, np.einsum("fii->if", S).real / 50)


def test_granger_against_the_full_state_space(raw):
    mixed = (np.eye(4) + 0.3) @ raw.get_data() * 1e6
    model = md.MVAR(3).fit(mixed, sfreq=100)
    C, cov, K = np.hstack(list(model.coef_)), model.residual_cov_, np.eye(12, 4)
    F = np.vstack([C, np.eye(8, 12)])
    in_time, spectral = (
        dense(model.granger_causality()),
        dense(model.connectivity("gc", freqs=FREQS)),
    )
    for source in range(4):
        r = np.delete(np.arange(4), source)
        R, S = cov[np.ix_(r, r)], K @ cov[:, r]
        P = solve_discrete_are(F.T, C[r].T, K @ cov @ K.T, R, np.eye(12), S)
        V = C[r] @ P @ C[r].T + R
        gain = (F @ P @ C[r].T + S) @ np.linalg.inv(V)
        assert_close(in_time[source, r], np.log(np.diag(V) / np.diag(R)))
        for k, z in enumerate(np.exp(2j * np.pi * FREQS / 100)):
            resolvent = C @ np.linalg.inv(z * np.eye(12) - F)
            H, reduced = np.eye(4) + resolvent @ K, np.eye(3) + resolvent[r] @ gain
            own = abs(np.diag(np.linalg.solve(reduced, H[r]) @ cov[:, r])) ** 2
            assert_close(spectral[source, r, k], np.log(np.diag(V) * np.diag(R) / own))


def test_chain(model, raw):
    assert model.order_ == 2
    assert_close(model.coef_, simulate_chain(1)[1], 0.03)
    for method, absent in (("gc", 0.01), ("pdc", 0.05)):
        peaks = dense(model.connectivity(method)).max(axis=2)
        assert (
            min(peaks[0, 1], peaks[1, 2]) > 0.2
            and max(peaks[0, 2], peaks[1, 0]) < absent
        )
    assert dense(model.connectivity("dtf"))[0, 2].max() > 0.5
    assert dense(model.connectivity("imcoh", freqs=[10]))[0, 1, 0] > 0
    for options in (dict(), dict(n_surrogates=199, rng=0)):
        links = dense(model.test_links(raw, **options)) < 0.05
        assert np.argwhere(links).tolist() == [[0, 1], [1, 2]]
    peer = VAR(1e6 * raw.get_data().T).fit(2).test_causality(2, 0, "wald")
    pvalue = dense(model.test_links(raw, correction=None))[0, 2]
    assert pvalue == pytest.approx(peer.pvalue, rel=0.01)
    assert md.MVAR(1).fit(raw).test_whiteness(raw)[1] < 1e-9


@pytest.mark.parametrize(
    "n_surrogates, shape", [(0, (-1,)), (99, (-1,)), (99, (20, -1))]
)
def test_false_positives_are_nominal(n_surrogates, shape):
    x = np.array(
        [simulate_chain(10, rng=seed)[0].get_data("a")[0] for seed in range(30)]
    )
    x = np.moveaxis(x.reshape(30, *shape), 0, -2)
    model = md.MVAR(2).fit(x, sfreq=100)
    pvalues = dense(
        model.test_links(x, n_surrogates=n_surrogates, correction=None, rng=0)
    )
    assert 0.03 < np.sum(pvalues <= 0.05) / (30 * 29) < 0.075


def test_resampling_does_not_depend_on_jobs(model, raw):
    epochs = mne.make_fixed_length_epochs(raw, 2, preload=True)

    def results(n_jobs):
        options = dict(rng=1, n_jobs=n_jobs)
        links = model.test_links(raw, n_surrogates=30, correction=None, **options)
        bands = model.confidence_bands(raw, "pdc", freqs=[9], n_resamples=30, **options)
        pair = md.compare_connectivity(
            md.MVAR(2),
            epochs[:20],
            epochs[20:],
            "coh",
            freqs=[9],
            n_permutations=30,
            **options,
        )
        return np.concatenate(
            [each.get_data().ravel() for each in (links, *bands, *pair)]
        )

    np.testing.assert_array_equal(results(1), results(2))


def test_mixed_types_and_channel_order(model, raw):
    def mixed(factor):
        info = mne.create_info(list("abcd"), 100, ["eeg", "mag", "eeg", "mag"])
        return mne.io.RawArray(raw.get_data() * [[1], [factor], [1], [factor]], info)

    first = md.MVAR().fit(mixed(1))
    second = md.MVAR().fit(mixed(1e-8).reorder_channels(list("dcba")))
    for method in MEASURES[1:]:
        found = dense(second.connectivity(method))[::-1, ::-1]
        assert_close(found, dense(first.connectivity(method)))


@pytest.mark.parametrize("projection", [False, True])
def test_average_reference(raw, projection):
    referenced = raw.copy().set_eeg_reference(projection=projection)
    model = md.MVAR(6).fit(referenced)
    assert model.n_components_ == 3 and abs(model.coef_).max() < 3
    three = md.MVAR(6, picks=list("abc")).fit(referenced)
    assert_close(
        dense(model.connectivity("coh"))[:3, :3], dense(three.connectivity("coh"))
    )
    values = np.linalg.eigvalsh(model.residual_cov_)[1:]
    assert model.synchronization_ == pytest.approx(np.log(values).sum())
    with pytest.warns(RuntimeWarning, match="rank 3.*spreads each link"):
        assert np.isfinite(dense(model.connectivity("pdc"))).all()
    for method in ("gc", "pcoh", "ddtf"):
        with pytest.raises(ValueError, match="4 channels of rank 3"):
            model.connectivity(method)


def test_ridge_helps_short_data(raw):
    def error(ridge, scale=1):
        model = md.MVAR(8, ridge=ridge).fit(like(raw, scale * raw.get_data()[:, :60]))
        return (
            model.get_residual(like(raw, scale * raw.get_data())).get_data().std()
            / scale
        )

    assert error("auto") < 0.9 * error(0)
    assert error(0.1, 1e-9) == pytest.approx(error(0.1))


def test_predict_and_simulate(model, raw):
    prediction, residual = model.predict(raw), model.get_residual(raw)
    clean = residual.get_data(reject_by_annotation="omit")
    assert_close(np.cov(clean, bias=True), model.residual_cov_)
    assert_close(prediction.get_data()[:, 2:] + clean, raw.get_data()[:, 2:])
    epochs = mne.make_fixed_length_epochs(raw, 1)
    assert model.predict(epochs).get_data().shape == (100, 4, 98)
    again = md.MVAR(2).fit(model.simulate(200, rng=0))
    assert relative_error(again.coef_, model.coef_) < 0.03
    assert relative_error(again.residual_cov_, model.residual_cov_) < 0.03


@pytest.mark.parametrize("order", [1, 3])
def test_to_var(raw, order):
    model, x = md.MVAR(order).fit(raw), raw.get_data()
    var = model.to_var()
    expected = model.predict(raw).get_data() - model.intercept_[:, None]
    assert_close(var.predict(x[None])[0, :, order:], expected[:, order:])
    assert var.simulate(50, random_state=0).shape == (4, 50) and var.is_stable()


@pytest.mark.filterwarnings("ignore:You are writing invalid netcdf")
def test_files_and_plots(model, tmp_path):
    model.save(tmp_path / "model.h5")
    copy = md.read_mvar(tmp_path / "model.h5")
    copy.connectivity("pdc").save(tmp_path / "pdc.nc")
    container = read_connectivity(tmp_path / "pdc.nc")
    assert container.names == list("abcd")
    np.testing.assert_array_equal(dense(container), dense(model.connectivity("pdc")))
    _, b_to_a, a_to_b, _ = copy.plot_connectivity("gc", picks=["b", "a"]).axes
    assert a_to_b.get_ylabel() == "from a" and b_to_a.get_title() == "to a"
    assert a_to_b.dataLim.y1 > 1 > 100 * b_to_a.dataLim.y1
    assert len(copy.plot_order().axes[0].lines) == 5


def test_source_estimates(raw, model):
    stc = mne.SourceEstimate(raw.get_data(), [[3, 5], [1, 2]], 0, 0.01)
    fitted = md.MVAR().fit(stc)
    assert fitted.ch_names_ == ["lh 3", "lh 5", "rh 1", "rh 2"]
    assert_close(fitted.coef_, model.coef_)


@pytest.mark.parametrize("kind", ["misc", "emg", "eeg"])
def test_spectra_of_any_channel(raw, model, kind):
    info = mne.create_info(list("abcd"), 100, kind)
    info["bads"] = ["d"]
    other = mne.io.RawArray(raw.get_data(), info)
    spectrum = md.MVAR(2, picks=list("abcd")).fit(other).compute_psd()
    assert spectrum.get_channel_types() == [kind] * 4
    assert_close(spectrum.get_data("all", exclude=()), model.compute_psd().get_data())
    sliding = md.SlidingMVAR(2, window=50, step=25, picks=kind).fit(other)
    assert sliding.compute_tfr().get_data("all").shape == (3, 129, 3)


def test_label_time_courses_keep_names_and_times(raw):
    labels = [mne.Label([k], hemi="lh", name=f"area {k}") for k in range(3)]
    labels.append(labels[0] + mne.Label([0], hemi="rh", name="other"))
    names = [label.name for label in labels]
    trials = list(raw.get_data().reshape(4, -1, 100).swapaxes(0, 1))
    given = dict(sfreq=100, names=labels, tmin=-0.3)
    model = md.MVAR(2).fit(iter(trials), **given)
    predicted = model.predict(trials)
    assert model.connectivity("gc").names == predicted.ch_names == names
    assert predicted.tmin == pytest.approx(-0.28)
    sliding = md.SlidingMVAR(2, window=0.41, step=0.2)
    stc = mne.SourceEstimate(trials[0], [[3, 5], [1, 2]], -0.3, 0.01)
    for inst, options in (
        (trials, given),
        (trials[0], given),
        (stc, dict(names=labels)),
    ):
        found = sliding.fit(inst, **options).connectivity("coh")
        assert found.names == names
        assert_close(found.times, [-0.1, 0.1, 0.3])


def test_bad_input(raw, model, monkeypatch):
    x = raw.get_data()
    for inst, message in (
        (like(raw, x[[0, 1, 2, 1]]), "'b', 'd' are duplicates"),
        (like(raw, x * [[1], [1], [0], [1]]), "flat in 'c'"),
        (like(raw, x[:, :12]), "too short"),
        (x, "pass sfreq"),
    ):
        with pytest.raises(ValueError, match=message):
            md.MVAR(2).fit(inst)
    with pytest.warns(RuntimeWarning, match="largest tried, 1"):
        md.MVAR(max_order=1, picks=["a", "d"]).fit(raw)
    filtered = raw.copy().filter(None, 8)
    gentle = raw.copy().filter(None, 24, method="iir")
    for inst in (filtered, like(raw, filtered.get_data()), gentle):
        with pytest.warns(RuntimeWarning, match="low-passed.*Resample"):
            md.MVAR(2).fit(inst)
    sines = np.sin(np.outer([0.3, 1, 2, 3], np.arange(2000)))
    with pytest.warns(RuntimeWarning, match="perfectly predictable"):
        assert abs(md.MVAR(5).fit(sines, sfreq=1).coef_).max() < 2
    growing = x[:, :300] + 1e-6 * 1.03 ** np.arange(300) * [[1], [0], [0], [0]]
    with pytest.warns(RuntimeWarning, match="unstable"):
        md.MVAR(3).fit(like(raw, growing)).connectivity("coh")
    with pytest.raises(ValueError, match="within 0 to 50 Hz"):
        model.connectivity("pdc", freqs=[60])
    monkeypatch.setattr(
        "psutil.virtual_memory", type("Memory", (), dict(available=1e3))
    )
    with pytest.raises(MemoryError, match="GB"):
        model.connectivity("pdc")
