"""The inverse on real recordings: two halves of each, and responses of known origin.

Usage: python benchmarks/kalman_real.py [halves|n1|n100|steady]
"""

import mne
import numpy as np
from _common import (
    DATA,
    SUBJECTS,
    eloreta,
    print_head,
    print_row,
    read_auditory,
    real_forward,
    replication,
    run_parts,
    visual_forward,
)
from _recordings import auditory_subjects, prepared, recordings
from mne.minimum_norm import apply_inverse, make_inverse_operator
from scipy.spatial.distance import cdist

import mne_dynamics as md

METHODS = "from Epochs", "from an Evoked", "eLORETA"


def baseline_cov(epochs):
    """Estimate the noise before time 0."""
    return mne.compute_covariance(epochs, tmax=0, method="shrunk")


def estimates(epochs, forward, cov):
    """Give the vector currents of each method, and their field."""
    evoked = epochs.average()
    for inst in (epochs, evoked):
        inverse = md.KalmanEMInverse(forward, cov, tol=1).fit(inst)
        stc, left = (
            inverse.get_response(pick_ori="vector"),
            inverse.get_residual(evoked),
        )
        yield stc, evoked.data - left.data
    stc, left = eloreta(evoked, forward, cov, return_residual=True)
    yield stc, evoked.data - left.data


def halves():
    """Fit odd and even trials apart, for held-out R², replication and area."""
    print_head("R² / replication / area", *METHODS)
    rows, text = [], "{:.2f} / {:.2f} / {:.0f}"
    for name, epochs, forward in recordings():
        cov, after, row = baseline_cov(epochs), epochs.times > 0, []
        tests = np.array([epochs[k::2].average().data[:, after] for k in (1, 0)])
        both = (estimates(epochs[k::2], forward, cov) for k in (0, 1))
        for (a, first), (b, second) in zip(*both, strict=True):
            errors = np.array([first[:, after], second[:, after]]) - tests
            lost = np.sum(errors**2, axis=(1, 2)) / np.sum(tests**2, axis=(1, 2))
            row.append([1 - lost.mean(), *replication(a, b)])
        rows.append(row)
        print_row(name, *(text.format(*cell) for cell in row))
    print_row("Mean", *(text.format(*cell) for cell in np.mean(rows, axis=0)))


def n1():
    """Find the auditory N1 of 32 subjects, at 25 mm or more to each side."""
    subjects = auditory_subjects()
    forward = visual_forward(subjects.info)
    x = 1e3 * forward["source_rr"][:, 0]
    print_head("x (mm) / share of the peak", "left", "middle", "right")
    found = estimates(subjects, forward, baseline_cov(subjects))
    for name, (stc, _) in zip(METHODS, found, strict=True):
        sizes = stc.magnitude().crop(0.08, 0.12).data.mean(axis=1)
        peaks = [np.argmax(sizes * side) for side in (x < -25, abs(x) <= 25, x > 25)]
        print_row(name, *(f"{x[k]:.0f} / {sizes[k] / sizes.max():.2f}" for k in peaks))


def n100():
    """Measure how far each hemisphere's peak lies from Heschl's gyrus, in mm."""
    many = mne.read_evokeds(DATA / "meg_auditory_55/left-ave.fif", 0, (None, 0))
    evokeds, cov = read_auditory()
    sets = [(many, mne.read_cov(DATA / "meg_auditory_55/noise-cov.fif"))]
    sets += [(evoked, cov) for evoked in evokeds]
    gyri = mne.read_labels_from_annot(
        "fsaverage5", regexp="transv", subjects_dir=SUBJECTS
    )
    src = mne.setup_source_space("fsaverage5", "ico2", "white", SUBJECTS, False)
    print_head("lh / rh", "Method", *(f"{e.comment}, {e.nave}" for e, _ in sets))

    def distances(stc):
        for part, gyrus in zip(src, gyri, strict=True):
            peak = part["rr"][[stc.get_peak(gyrus.hemi, 0.07, 0.12)[0]]]
            yield 1e3 * cdist(peak, gyrus.pos).min()

    for spacing in ("ico3", "ico4", "oct6"):
        forward, rows = real_forward(spacing), {"KalmanEMInverse": [], "dSPM": []}
        for evoked, cov in sets:
            evoked = evoked.copy().pick("meg")
            operator = make_inverse_operator(evoked.info, forward, cov)
            stcs = (
                md.apply_kalman_em(evoked, forward, cov),
                apply_inverse(evoked, operator),
            )
            for row, stc in zip(rows.values(), stcs, strict=True):
                row.append("{:.0f} / {:.0f}".format(*distances(stc)))
        for name, row in rows.items():
            print_row(spacing, name, *row)


def steady():
    """Find the response to images at 6 Hz, in the spectrum and by the test."""
    epochs = prepared(mne.read_epochs(DATA / "eeg_ssvep/ssvep-epo.fif"), None)
    forward = visual_forward(epochs.info)
    inverse = md.KalmanEMInverse(forward, mne.make_ad_hoc_cov(epochs.info)).fit(epochs)
    behind = 1e3 * (forward["source_rr"][:, 1].mean() - forward["source_rr"][:, 1])
    psd = inverse.compute_source_psd(epochs, fmin=4, fmax=8)
    line, others = psd.data[:, 4], psd.data[:, [0, 1, 2, 6, 7, 8]].mean(axis=1)
    print_head("Spectrum: peak (mm behind the centre)", "over its neighbours")
    print_row(
        behind[np.argmax(line - others)], (line / others)[np.argmax(line - others)]
    )
    p = inverse.test_response(epochs, rng=0).data.min(axis=1)
    print_head("Test: least p", "significant sources", "their median (mm behind)")
    print_row(p.min(), np.sum(p < 0.05), np.median(behind[p < 0.05]))


if __name__ == "__main__":
    run_parts(halves, n1, n100, steady)
