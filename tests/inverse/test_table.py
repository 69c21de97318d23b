"""Sources in a paper's table and figure, and the names of conditions."""

from copy import deepcopy

import mne
import numpy as np
import pytest
from helpers import assert_close

import mne_dynamics as md
from mne_dynamics.inverse._results.conditions import condition_weights


@pytest.fixture(scope="module")
def turned(forward, noise_cov, simulation):
    """Fit with an MRI frame that is not the head's, and test the response."""
    forward = forward.copy()
    matrix = mne.transforms.translation(0, 0.03, 0.04) @ mne.transforms.rotation(0.2)
    forward["mri_head_t"] = mne.Transform("mri", "head", matrix)
    inverse = md.KalmanEMInverse(forward, noise_cov, tol=1).fit(simulation.epochs)
    p = inverse.test_response(simulation.epochs, n_permutations=99, rng=0)
    return inverse, p, matrix


def test_table_holds_the_dipoles_in_a_named_frame(turned):
    inverse, p, matrix = turned
    dipoles, regions = inverse.find_sources()
    halves = [mne.Label(range(162), hemi=hemi, name=hemi) for hemi in ("lh", "rh")]
    head = inverse.describe_sources(frame="head", labels=halves, p=p)
    assert_close(head[["x", "y", "z"]].to_numpy(), dipoles.pos)
    assert_close(head["time"].to_numpy(), dipoles.times)
    assert_close(head["amplitude"].to_numpy(), dipoles.amplitude)
    assert head["label"].tolist() == ["lh" if x < 0 else "rh" for x in head["x"]]
    assert head["region_size"].tolist() == np.count_nonzero(regions.data, 0).tolist()
    assert head["p"][:2].max() <= 0.05
    mri = inverse.describe_sources()
    back = mne.transforms.apply_trans(matrix, mri[["x", "y", "z"]].to_numpy())
    assert_close(back, dipoles.pos, 1e-6)
    assert set(mri["frame"]) == {"mri"} and mri[["label", "p"]].isna().all(axis=None)
    with pytest.raises(ValueError, match="frame"):
        inverse.describe_sources(frame="talairach")
    with pytest.raises(ValueError, match="p must hold a p-value"):
        inverse.describe_sources(p=inverse.get_response())


def test_mni_coordinates_are_those_of_mne(turned, data_dir):
    inverse, folder = deepcopy(turned[0]), (data_dir / "subjects/sample").parent
    for part in inverse._fitted.forward["src"]:
        part["subject_his_id"] = "sample"
    table = inverse.describe_sources(frame="mni", subjects_dir=folder)
    trans, points = inverse._fitted.forward["mri_head_t"], inverse.find_sources()[0].pos
    expected = mne.head_to_mni(points, "sample", trans, folder)
    assert_close(1e3 * table[["x", "y", "z"]].to_numpy(), expected, 1e-5)


def test_figure_names_its_frame_and_obeys_a_mask(turned):
    inverse, p, _ = turned
    figure = inverse.plot_response(mask=p, show=False)
    legend, first = figure.axes[-1].get_legend(), inverse.describe_sources().iloc[0]
    assert "MRI frame" in legend.get_title().get_text()
    assert f", {round(1e3 * first.y)}, " in legend.get_texts()[0].get_text()
    assert figure.axes[0].images[0].get_array().any()
    nothing = inverse.plot_response(mask=p * 0 + 1, show=False)
    assert not nothing.axes[0].images[0].get_array().any()


@pytest.mark.parametrize(
    "key, expected",
    [
        ("aud/right", [0, 1, 0, 0]),
        ("right", [0, 1, 0, 0]),
        ("left", [0.5, 0, 0, 0.5]),
        ("aud", [1 / 3, 1 / 3, 0, 1 / 3]),
        ("aud/left", [1, 0, 0, 0]),
        ("aud/left - aud/right", [0, 0, 1, 0]),
    ],
)
def test_a_name_means_one_thing(key, expected):
    names = ["aud/left", "aud/right", "aud/left - aud/right", "aud/left/loud"]
    assert_close(
        condition_weights(key, names, [1, 2, 3, 4], np.ones(4), exact=True), expected
    )


def test_a_sign_in_a_name_makes_no_difference_wave():
    names = ["vis/face", "vis/face + noise"]
    assert condition_weights("vis", names, [1, 2], np.ones(2)).tolist() == [0.5, 0.5]
