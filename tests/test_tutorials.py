"""The tutorials on real recordings, where those are at hand."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from helpers import read_visual
from real_data import is_whole, named_sets
from rendering import set_up_3d

import mne_dynamics as md

TUTORIALS = Path(__file__).parents[1] / "tutorials"


@pytest.mark.parametrize(
    "script",
    [each for each in sorted(TUTORIALS.rglob("*.py")) if named_sets(each)],
    ids=lambda script: script.stem,
)
@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.filterwarnings("ignore:.*like field spread")  # the seizure discusses it
def test_tutorial_draws_its_figures(script, tmp_path, monkeypatch):
    if absent := [name for name in named_sets(script) if not is_whole(name)]:
        pytest.skip(f"The data sets {absent} are not at hand: see doc/data.rst.")
    monkeypatch.chdir(tmp_path)
    has_3d = set_up_3d()
    runpy.run_path(str(script))
    if has_3d:
        mne.viz.close_all_3d_figures()
    assert plt.get_fignums()


@pytest.fixture
def sample(data_dir, tmp_path):
    """Lay the visual EEG out as MNE's sample data, with the template as its cortex."""
    folder, subjects = tmp_path / "MEG" / "sample", tmp_path / "subjects"
    folder.mkdir(parents=True)
    subjects.mkdir()
    (subjects / "sample").symlink_to(data_dir / "subjects" / "fsaverage5")
    raw, events = read_visual(data_dir)
    raw.filter(0.5, 30).save(folder / "sample_audvis_filt-0-40_raw.fif")
    events[::2, 2] = 2
    mne.write_events(folder / "sample_audvis_filt-0-40_raw-eve.fif", events)
    src = mne.setup_source_space("sample", "ico2", "white", subjects, False)
    for part in src:
        part["rr"] += [0, 0.018, -0.012]  # to the middle of the electrodes
    sphere = mne.make_sphere_model((0, 0, 0), 0.105)
    forward = mne.make_forward_solution(raw.info, None, src, sphere)
    forward.save(folder / "sample_audvis-meg-eeg-oct-6-fwd.fif")
    return tmp_path


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
def test_real_recording(sample, monkeypatch):
    monkeypatch.setattr(mne.datasets.sample, "data_path", lambda: sample)
    path = TUTORIALS / "1_sources" / "sample_auditory.py"
    has_3d = set_up_3d()
    found = runpy.run_path(str(path))
    if has_3d:
        mne.viz.close_all_3d_figures()
    assert found["inverse"].cv_score_ > 0.5
    assert found["found"].data.min() < 0.005
    # The two conditions are alternate trials of one.
    assert found["p"].data.min() > 0.05
    assert np.all(found["std"].get_data(tmin=0) > 0)


def test_estimates_are_drawn_in_3d(backend_3d, data_dir):
    subjects = data_dir / "subjects"
    info = md.simulation.make_info(sfreq=100)
    src = mne.setup_source_space("fsaverage5", "ico2", "white", subjects, False)
    forward = mne.make_forward_solution(
        info, None, src, mne.make_sphere_model(head_radius=None)
    )
    options = dict(centers=[[-0.05, -0.02, 0.04]], snr=3, rng=0)
    epochs = md.simulation.simulate_evoked(forward, info, **options).epochs
    cov = mne.compute_covariance(epochs, tmax=0)
    stc = md.apply_kalman_em(epochs.average(), forward, cov)
    view = dict(subjects_dir=subjects, initial_time=stc.get_peak()[1], colorbar=False)
    image = stc.plot(time_viewer=False, size=200, **view).screenshot().astype(int)
    assert 0.002 < np.mean(image[..., 0] > image[..., 2] + 60) < 0.3
