"""The tutorials on real recordings, where those are at hand."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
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
