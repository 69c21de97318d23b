"""Links between atlas parcels in EEG, under a wrong skull and among other sources.

Usage: python benchmarks/parcels.py
"""

import warnings
from functools import cache
from itertools import product

import mne
import numpy as np
from _common import SUBJECTS, print_head, print_row, run_parts
from scipy.signal import lfilter

import mne_dynamics as md

SFREQ, N_TIMES = 100, 12_000
PARCELS = [
    f"{name}-{hemi}"
    for name in ("rostralmiddlefrontal", "postcentral", "lateraloccipital")
    for hemi in ("lh", "rh")
]
N_LINKS, N_OTHERS, N_PAIRS = 4, 300, 30
SHARES = 0.5, 0.2  # of the power at the electrodes that the parcels' own sources make
SENSOR_NOISE = 0.1  # of the RMS there


@cache
def head(spacing, skull):
    """Compute a forward solution for 64 electrodes on the template's three layers."""
    info = mne.create_info(
        mne.channels.make_standard_montage("biosemi64").ch_names, SFREQ, "eeg"
    ).set_montage("colin27_1005")
    surfaces = mne.read_bem_surfaces(
        SUBJECTS / "fsaverage5/bem/fsaverage5-1280x3-bem.fif"
    )
    surfaces[1]["sigma"] = skull
    src = mne.setup_source_space(
        "fsaverage5", spacing, subjects_dir=SUBJECTS, add_dist="patch"
    )
    bem = mne.make_bem_solution(surfaces)
    return info, mne.make_forward_solution(info, "fsaverage", src, bem)


def rhythms(rng, count, links):
    """Draw rhythms of 3 to 25 Hz, where each (source, target) is 10 to 40 ms apart.

    A source comes before its targets, and is half of what drives each.
    """
    x = rng.standard_normal((count, N_TIMES))
    for k in range(count):
        for source in (source for source, target in links if target == k):
            x[k] += np.roll(x[source], rng.integers(1, 5))
        angle, radius = 2 * np.pi * rng.uniform(3, 25) / SFREQ, rng.uniform(0.7, 0.9)
        x[k] = lfilter([1], [1, -2 * radius * np.cos(angle), radius**2], x[k])
        x[k] /= x[k].std()
    return x


def scene(rng, labels, share):
    """Give the EEG, each parcel's true time course, and the [source, target] links."""
    info, fine = head("ico4", 0.012)
    fine = mne.convert_forward_solution(fine, force_fixed=True)
    gain = fine["sol"]["data"] - fine["sol"]["data"].mean(axis=0)
    # The first 642 vertices of each hemisphere are those of the coarser grid.
    off_grid = np.concatenate([part["vertno"] >= 642 for part in fine["src"]])
    inside = [
        np.concatenate(
            [
                np.isin(part["vertno"], label.vertices) & (hemi == label.hemi)
                for hemi, part in zip(("lh", "rh"), fine["src"], strict=True)
            ]
        )
        for label in labels
    ]
    rank, n = rng.permutation(len(labels)), len(labels)
    pairs = rng.permutation(np.transpose(np.triu_indices(n, 1)))[:N_LINKS]
    truth, links = np.empty((n, N_TIMES)), np.zeros((n, n), bool)
    truth[rank], links[*rank[pairs].T] = rhythms(rng, n, pairs), True
    own = gain[:, [rng.choice(np.flatnonzero(k & off_grid)) for k in inside]] @ truth
    others = rng.choice(np.flatnonzero(~np.any(inside, 0) & off_grid), N_OTHERS, False)
    rest = gain[:, others] @ rhythms(
        rng, N_OTHERS, np.arange(2 * N_PAIRS).reshape(-1, 2)
    )
    x = share**0.5 * own / own.std() + (1 - share) ** 0.5 * rest / rest.std()
    raw = mne.io.RawArray(
        1e-5 * (x + SENSOR_NOISE * rng.standard_normal(x.shape)), info
    )
    return raw.set_eeg_reference(projection=True), truth, links


def routes(raw, labels):
    """Give the parcels' signals by each route, with the sensors' true noise."""
    forward = head("ico3", 0.006)[1]
    cov = mne.make_ad_hoc_cov(raw.info, std=1e-5 * SENSOR_NOISE)
    operator = mne.minimum_norm.make_inverse_operator(raw.info, forward, cov)
    stc = mne.minimum_norm.apply_inverse_raw(
        raw, operator, 1 / 9, "MNE", pick_ori="normal"
    )
    yield "MNE", stc.extract_label_time_course(labels, forward["src"], "pca_flip")
    inverse = md.KalmanEMInverse(forward, cov).fit(raw)
    yield "extract_label_data", inverse.extract_label_data(raw, labels).get_data()


def links(n_runs=25, seed=1000):
    """Count the links with an uncorrected p < 0.05, with and without time reversal."""
    atlas = mne.read_labels_from_annot("fsaverage5", subjects_dir=SUBJECTS)
    labels, rows = [label for label in atlas if label.name in PARCELS], {}
    for share, run in product(SHARES, range(n_runs)):
        raw, truth, true = scene(np.random.default_rng(seed + run), labels, share)
        absent = ~true & ~np.eye(len(labels), dtype=bool)
        for name, x in [("The true sources", truth), *routes(raw, labels)]:
            row = [np.mean(abs(np.diag(np.corrcoef(truth, x), len(x))))]
            with warnings.catch_warnings(action="ignore"):
                model = md.MVAR().fit(x, sfreq=SFREQ, names=labels)
                for reverse in (True, False):
                    p = model.test_links(x, correction=None, time_reversed=reverse)
                    found = p.get_data("dense") < 0.05
                    row += [100 * found[absent].mean(), 100 * found[true].mean()]
            rows.setdefault((share, name), []).append(row)
    print_head(
        "share", "signals", "r", "reversed: false (%)", "true", "plain: false", "true"
    )
    for key, values in rows.items():
        means, errors = np.mean(values, 0), np.std(values, 0, ddof=1) / n_runs**0.5
        print_row(*key, *map("{:.2f} ± {:.2f}".format, means, errors))


if __name__ == "__main__":
    run_parts(links)
