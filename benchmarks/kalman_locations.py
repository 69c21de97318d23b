"""Real MEG whose sources are known, beside a dipole fit, dSPM and sLORETA.

Usage: python benchmarks/kalman_locations.py [coils|n100]
"""

import mne
import numpy as np
from _common import DATA, SUBJECTS, print_head, print_row, read_auditory, run_parts
from mne.minimum_norm import apply_inverse, make_inverse_operator
from scipy.optimize import least_squares
from scipy.spatial import ConvexHull, KDTree
from scipy.spatial.distance import cdist

import mne_dynamics as md

PEERS = "dSPM", "sLORETA"
STEP = 0.012  # m, of the grid for the coils
WINDOW, PEAK = (0.075, 0.105), 0.088  # s, of the N100


def cell(distances):
    """Write distances in mm."""
    return " / ".join(f"{1e3 * d:.0f}" for d in distances)


def peak_errors(stc, forward, truth):
    """Measure from each true location to the peak among the points nearest to it."""
    far, power = cdist(forward["source_rr"], truth), np.sum(stc.data**2, axis=1)
    cells = far.argmin(axis=1) == np.arange(len(truth))[:, None]
    return far[np.argmax(power * cells, axis=1), range(len(truth))]


def compare(evoked, forward, cov, truth, window=(None, None)):
    """Give the errors of each map and of the nearest sources, and their number."""
    inverse = md.KalmanEMInverse(forward, cov).fit(evoked)
    operator = make_inverse_operator(evoked.info, forward, cov)
    maps = {name: apply_inverse(evoked, operator, 1 / 9, name) for name in PEERS}
    maps = {"Kalman EM, map": inverse.get_response()} | maps
    rows = {
        name: cell(peak_errors(stc.crop(*window), forward, truth))
        for name, stc in maps.items()
    }
    found = inverse.find_sources()[0].pos
    return rows | {
        "find_sources": cell(cdist(found, truth).min(axis=0)),
        "Sources named": len(found),
        "Nearest grid point": cell(cdist(forward["source_rr"], truth).min(axis=0)),
    }


def coil_gain(info, points):
    """Compute the lead field of magnetic dipoles, which MNE has only in private."""
    model = mne.forward
    sensors = model._create_meg_coils(info["chs"], "normal", info["dev_head_t"])
    sensors = model._concatenate_coils(sensors)
    return model._magnetic_dipole_field_vec(points, sensors, "info").T


def coil_forward(info):
    """Make their forward solution, on a grid 12 to 65 mm under the sensors."""
    sensors = [channel["loc"][:3] for channel in info["chs"]]
    sensors = mne.transforms.apply_trans(info["dev_head_t"], sensors)
    axes = map(np.arange, sensors.min(axis=0) - 0.03, sensors.max(axis=0), [STEP] * 3)
    points = np.stack(np.meshgrid(*axes), -1).reshape(-1, 3)
    walls = ConvexHull(np.vstack([sensors, sensors - [0, 0, 0.03]])).equations
    inside = np.all(points @ walls[:, :3].T + walls[:, 3] < 0, axis=1)
    depth = KDTree(sensors).query(points)[0]
    points = points[inside & (depth > 0.012) & (depth < 0.065)]
    grid = dict(rr=points, nn=np.tile([0, 0, 1.0], (len(points), 1)))
    src = mne.setup_volume_source_space(pos=grid)
    sphere = mne.make_sphere_model(points.mean(axis=0), None)
    forward = mne.make_forward_solution(info, None, src, sphere, eeg=False)
    forward["sol"]["data"] = forward["_orig_sol"] = coil_gain(info, points)
    return forward


def fit_coils(evoked, cov, starts):
    """Fit magnetic dipoles together, since mne.fit_dipole knows only electric ones."""
    whitener = mne.cov.compute_whitener(cov, evoked.info)[0]
    u, s, _ = np.linalg.svd(whitener @ evoked.data, full_matrices=False)
    data = (u * s)[:, : len(starts)]

    def residual(millimetres):
        gain = whitener @ coil_gain(evoked.info, millimetres.reshape(-1, 3) / 1e3)
        return np.ravel(data - gain @ np.linalg.lstsq(gain, data)[0])

    return least_squares(residual, 1e3 * starts.ravel()).x.reshape(-1, 3) / 1e3


def coils():
    """Locate four head coils, whose positions were digitised."""
    raw = mne.io.read_raw(DATA / "meg_coils/vectorview_raw.fif", preload=True)
    data = raw.pick("meg", exclude="bads").resample(200).get_data()
    evoked = mne.EvokedArray(data - data.mean(axis=1, keepdims=True), raw.info)
    truth = np.loadtxt(DATA / "meg_coils/positions.txt")
    cov = mne.make_ad_hoc_cov(raw.info)
    rows = compare(evoked, coil_forward(raw.info), cov, truth)
    fitted = fit_coils(evoked, cov, truth)
    rows["Dipole fit"] = cell(np.linalg.norm(fitted - truth, axis=1))
    print_head("Method", "Error of each coil (mm)")
    for row in rows.items():
        print_row(*row)


def fit_sides(evoked, cov, bem, trans):
    """Fit a dipole to the sensors of each side, at the peak of the N100."""
    positions = []
    for side in ("Left", "Right"):
        names = mne.read_vectorview_selection(side, info=evoked.info)
        half = evoked.copy().pick(names).crop(PEAK, PEAK)
        positions.append(mne.fit_dipole(half, cov, bem, trans)[0].pos[0])
    return np.array(positions)


def n100():
    """Locate the N100 in the subject's own head, against dipoles of 55 trials."""
    many = mne.read_evokeds(DATA / "meg_auditory_55/left-ave.fif", 0, (None, 0))
    sets = [(many, mne.read_cov(DATA / "meg_auditory_55/noise-cov.fif"))]
    sets += [(evoked, read_auditory()[1]) for evoked in read_auditory()[0]]
    sets = [(evoked.copy().pick("meg"), cov) for evoked, cov in sets]
    surfaces = DATA / "subjects/sample/bem/sample-1280-1280-1280-bem.fif"
    bem = mne.make_bem_solution(mne.read_bem_surfaces(surfaces)[-1:])
    src = mne.setup_source_space("sample", "all", "white", SUBJECTS, False)
    trans = mne.read_trans(DATA / "meg_auditory/sample-trans.fif")
    forward = mne.make_forward_solution(sets[0][0].info, trans, src, bem)
    dipoles = [fit_sides(evoked, cov, bem, trans) for evoked, cov in sets]
    print("The reference, in mm in the head frame:", *(1e3 * dipoles[0]).round(1))
    columns = [
        compare(evoked, forward, cov, dipoles[0], WINDOW)
        | {"mne.fit_dipole": cell(np.linalg.norm(own - dipoles[0], axis=1))}
        for (evoked, cov), own in zip(sets, dipoles, strict=True)
    ]
    print_head("Left / right (mm)", *(f"{e.comment}, {e.nave}" for e, _ in sets))
    for name in columns[0]:
        print_row(name, *(column[name] for column in columns))


if __name__ == "__main__":
    run_parts(coils, n100)
