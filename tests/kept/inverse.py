"""Every kind of inverse fit."""

from functools import cache, partial

import mne
import numpy as np

import mne_dynamics as md

from . import FILES, attributes, coupled, events_at

EVENTS = events_at(np.arange(40, 940, 45), (1, 2))


@cache
def head(volume=False):
    """Take the sensors and the sources from a kept file."""
    forward = md.read_kalman_em(FILES / "v1" / "inverse.h5").forward
    info = mne.create_info(forward["sol"]["row_names"], 100.0, "eeg")
    for new, old in zip(info["chs"], forward["info"]["chs"], strict=True):
        new["loc"] = old["loc"].copy()
    if volume:
        sphere = mne.make_sphere_model((0, 0, 0.04), 0.09)
        points = [0.003, 0.002, 0.05] + 0.02 * (np.indices((3, 3, 3)).T - 1)
        grid = dict(rr=points.reshape(-1, 3), nn=np.tile([0.0, 0, 1], (27, 1)))
        src = mne.setup_volume_source_space(pos=grid)
        forward = mne.make_forward_solution(info, None, src, sphere)
    return info, forward


def recording(kind, seed=0, lowpass=None):
    info, forward = head()
    fields = forward["sol"]["data"][:, [10, 100]]
    data = coupled(len(fields), 1000, seed)
    for sample, _, code in EVENTS:
        field = fields[:, code - 1] / fields[:, code - 1].std()
        data[:, sample + 3 : sample + 15] += 3 * np.outer(field, np.hanning(12))
    raw = mne.io.RawArray(1e-6 * data, info).set_eeg_reference(projection=True)
    raw = raw.filter(None, lowpass) if lowpass else raw
    if kind == "raw":
        return raw
    epochs = mne.Epochs(raw, EVENTS, dict(left=1, right=2), -0.15, 0.2, preload=True)
    return epochs if kind == "epochs" else epochs["left"].average()


def fit(kind, events=None, lowpass=None, volume=False, structured=False, **settings):
    noise = recording("epochs", lowpass=lowpass)
    if structured:
        cov = md.compute_structured_covariance(noise, tmax=0, model="kronecker")
    else:
        cov = mne.compute_covariance(noise, tmax=0)
    inverse = md.KalmanEMInverse(head(volume)[1], cov, max_iter=4, **settings)
    return inverse.fit(recording(kind, lowpass=lowpass), events)


# Fixed orientations keep most of the files small.
FITS = dict(
    evoked=dict(kind="evoked"),
    evoked_volume=dict(kind="evoked", volume=True, initial_state="learn"),
    evoked_ml=dict(kind="evoked", input_effect="ml", loose=0),
    evoked_no_input=dict(kind="evoked", input_effect=None, loose=0, alpha=0.5),
    epochs=dict(kind="epochs", structured=True, loose=0),
    epochs_ml=dict(kind="epochs", input_effect="ml", loose=0),
    epochs_decim=dict(kind="epochs", lowpass=15, decim=2, loose=0),
    raw=dict(kind="raw", loose=0),
    raw_events=dict(kind="raw", events=EVENTS, tmax=0.2, loose=0),
    raw_ml=dict(kind="raw", events=EVENTS, tmax=0.2, input_effect="ml", loose=0),
)
TRIALS = "epochs", "epochs_decim"
CASES = {name: (md.read_kalman_em, partial(fit, **FITS[name])) for name in FITS}


def outputs(name, inverse):
    kind, lowpass = FITS[name]["kind"], FITS[name].get("lowpass")
    found = attributes(
        inverse,
        "objective_ log_likelihood_ n_iter_ alpha_ length_scales_ process_noise_ "
        "noise_scale_ response_variance_ initial_state_ initial_scale_ conditions_ "
        "explained_variance_ decim_ ch_names_ input_effect_ loose input_effect tmax",
    )
    found["transition_"] = inverse.transition_.toarray()
    found["noise_cov"] = [type(inverse.noise_cov).__name__, inverse.noise_cov.data]
    found["forward"] = inverse.forward["sol"]["data"]
    fitted, new = (recording(kind, seed, lowpass) for seed in (0, 1))
    new = new[:3] if kind == "epochs" else new
    events = FITS[name].get("events")
    for output in ("current", "std", "zscore"):
        for condition in inverse.conditions_:
            stc = inverse.get_response(condition, output=output)
            found[f"response {condition} {output}"] = stc
        stc = inverse.apply(new, output=output, events=events)
        found[f"apply {output}"] = stc[-1] if kind == "epochs" else stc
    stc = inverse.apply(fitted, pick_ori="vector", background=True, events=events)
    found["apply fitted"] = stc[0] if kind == "epochs" else stc
    found["residual"] = inverse.get_residual(new, events=events)
    return found
