"""Interpolated fields against MNE's forward solver."""

import mne
import numpy as np
import pytest

import mne_dynamics as md
from mne_dynamics.dipoles._lead_field import HeadModel, LeadField


@pytest.mark.parametrize("kind, layers", [("grad", 1), ("eeg", 1), ("grad", 0)])
def test_fields_in_a_sphere(evoked, kind, layers):
    info = evoked.copy().pick(kind).info
    sphere = md.simulation.make_sphere()
    if not layers:
        sphere = mne.make_sphere_model(sphere["r0"], None)
    head = HeadModel(info, info.ch_names, sphere, None)
    points = head.center + np.random.default_rng(0).uniform(-0.09, 0.09, (400, 3))
    points, exact = head.gains(points[head.inside(points)])
    field = LeadField(head, np.eye(info["nchan"]))

    def errors():
        change = field.at_sensors(points) - exact
        return np.linalg.norm(change, axis=(1, 2)) / np.linalg.norm(exact, axis=(1, 2))

    assert np.median(errors()) < 0.003 and errors().max() < 0.1
    worst = errors().argmax()
    near = points[[worst]] + 0.001 * np.sign(head.center - points[worst])
    assert field.make_exact(near) and not field.make_exact(near)
    assert errors()[worst] < 0.001


def test_heads_that_cannot_serve(info):
    with pytest.raises(ValueError, match="EEG needs a sphere with layers"):
        HeadModel(info, info.ch_names, mne.make_sphere_model((0, 0, 0.04), None), None)
    with pytest.raises(ValueError, match="leaves room for dipoles only"):
        HeadModel(info, info.ch_names, mne.make_sphere_model((0, 0, 0.04), 0.009), None)
    with pytest.raises(TypeError, match="bem must be a conductor model or its file"):
        HeadModel(info, info.ch_names, None, None)
    empty_room = info.copy()
    empty_room["dev_head_t"] = None
    with pytest.raises(ValueError, match="no head position"):
        HeadModel(empty_room, info.ch_names, md.simulation.make_sphere(), None)
