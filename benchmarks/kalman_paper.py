"""The simulation study of Molins et al., in its scenarios A to D."""

import mne
import numpy as np
from _common import SUBJECTS, print_head, print_row, real_forward, real_info
from scipy.spatial.distance import cdist

import mne_dynamics as md

PICKS, ALPHA, N_LAGS = ("meg", "eeg"), np.array([0.8, 0.03, 0.0]), 30
rng = np.random.default_rng(0)
info, forward = real_info(PICKS, 100), real_forward("oct6", PICKS)

# The 587 sources nearest to the transverse temporal gyri.
gyri = mne.read_labels_from_annot("fsaverage5", regexp="transv", subjects_dir=SUBJECTS)
vertices, distances = [], []
for part, gyrus, count in zip(forward["src"], gyri, (294, 293), strict=True):
    distance = cdist(part["rr"][part["vertno"]], part["rr"][gyrus.vertices]).mean(
        axis=1
    )
    kept = np.sort(distance.argsort()[:count])
    vertices.append(part["vertno"][kept])
    distances.append(distance[kept])
blank = mne.SourceEstimate(np.ones((587, 1)), vertices, 0, 1)
forward = mne.forward.restrict_forward_to_stc(forward, blank)
forward = mne.convert_forward_solution(forward, surf_ori=True, force_fixed=True)
cov = mne.make_ad_hoc_cov(info)
std, gain = np.sqrt(cov.data)[:, None], forward["sol"]["data"]
noise = std * rng.standard_normal((len(gain), 400))
held = md.KalmanEMInverse(forward, cov, alpha=ALPHA, tol=1)
transition = held.fit(mne.io.RawArray(noise, info)).transition_

# Five right and four left tones; each side drives the opposite gyrus more.
events = np.column_stack([20 + 41 * np.arange(9), [0] * 9, [1, 2] * 4 + [1]])
patches = [np.exp(-(((d - d.min()) / 0.002) ** 2)) for d in distances]
wave = np.sin(np.arange(N_LAGS) * 2 * np.pi / N_LAGS) * np.hanning(N_LAGS)
drive = np.zeros((400, 587))
for onset, _, code in events:
    weights = np.concatenate([patches[0] / code, patches[1] / (3 - code)])
    drive[onset + 1 : onset + 1 + N_LAGS] += np.outer(wave, weights)
process_std = 0.005
states = drive + process_std * rng.standard_normal(drive.shape)
for t in range(1, 400):
    states[t] += transition @ states[t - 1]
scale = np.sqrt(5 / np.mean((gain @ states.T / std) ** 2))  # an SNR of 5 in power
raw = mne.io.RawArray(scale * gain @ states.T + noise, info)
truth = [
    scale * np.mean([states[at : at + N_LAGS] for at in events[k::2, 0]], axis=0).T
    for k in (0, 1)
]

SCENARIOS = {
    "A: B, α and Q learned": dict(input_effect="ml"),
    "B: no input term": dict(input_effect=None),
    "C: α given": dict(input_effect="ml", alpha=ALPHA),
    "D: α and Q given": dict(
        input_effect="ml", alpha=ALPHA, process_noise=(scale * process_std) ** 2
    ),
    "the default prior on B": dict(),
}
print_head(
    "Scenario",
    "iterations",
    "log-likelihood",
    "error of the average",
    "at the sensors",
    *("α₀", "α₁", "α₂"),
)
for name, options in SCENARIOS.items():
    inverse = md.KalmanEMInverse(
        forward, cov, tmax=(N_LAGS - 1) / 100, depth=None, learn_noise=False, **options
    ).fit(raw, events)
    found = np.array([inverse.get_response(code).data for code in (1, 2)])
    error = np.linalg.norm(found - truth) / np.linalg.norm(truth)
    fields = [np.linalg.norm(gain / std @ x) for x in (found - truth, truth)]
    likelihood = round(inverse.log_likelihood_)
    print_row(
        name,
        inverse.n_iter_,
        likelihood,
        error,
        fields[0] / fields[1],
        *inverse.alpha_,
    )
