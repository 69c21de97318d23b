"""Fetching recordings, from a server of our own on loopback."""

import hashlib
import re
import runpy
import shutil
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import mne
import numpy as np
import pytest
from real_data import named_sets

import mne_dynamics as md
from mne_dynamics.datasets import _fetching, data_path
from mne_dynamics.datasets._fetching import Entry, catalogue

FILES = {"a.txt": b"first", "deep/b c.bin": bytes(range(256)) * 40}


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serve the sets "whole" and "part", and know of one that is not served."""
    asked, served = [], tmp_path / "served" / "owner" / "repo" / "abc"

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *args):
            asked.append(self.path)

    entries = []
    for file, content in FILES.items():
        (served / file).parent.mkdir(parents=True, exist_ok=True)
        (served / file).write_bytes(content)
        checksum = hashlib.sha256(content).hexdigest()
        entries.append(Entry("", file, "owner/repo", "abc", file, checksum))
    converted = Entry("", "own.fif", "", "", "", "")
    sets = dict(whole=entries, part=[entries[0], converted], none=[converted])
    handler = partial(Handler, directory=tmp_path / "served")
    with HTTPServer(("127.0.0.1", 0), handler) as http:
        monkeypatch.setattr(_fetching, "_HOST", f"http://127.0.0.1:{http.server_port}")
        monkeypatch.setattr(_fetching, "catalogue", lambda: sets)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("MNE_DYNAMICS_DATA", str(tmp_path / "data"))
        threading.Thread(target=http.serve_forever, args=[0.01], daemon=True).start()
        http.asked, http.folder = asked, served
        yield http
        http.shutdown()


def files_in(folder):
    paths = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def test_fetches_once_and_shows_progress(server, tmp_path, capsys):
    folder = data_path("whole", verbose=True)
    assert folder == tmp_path / "data" / "whole" and files_in(folder) == FILES
    assert "100%" in capsys.readouterr().err
    assert data_path("whole") == data_path("whole", download=False) == folder
    assert len(server.asked) == 2
    (folder / "a.txt").unlink()
    assert files_in(data_path("whole")) == FILES and len(server.asked) == 3
    assert "%" not in capsys.readouterr().err


def test_fetched_files_have_the_usual_permissions(server):
    folder = data_path("whole")
    (folder / "plain").touch()
    assert (folder / "a.txt").stat().st_mode == (folder / "plain").stat().st_mode


def test_no_download_unasked(server, tmp_path):
    with pytest.raises(FileNotFoundError, match="lacks 'a.txt'.* download=True"):
        data_path("whole", download=False)
    assert not server.asked and not (tmp_path / "data").exists()


def test_order_of_folders(server, tmp_path, monkeypatch):
    assert data_path("whole", path=tmp_path / "given") == tmp_path / "given" / "whole"
    config = {}
    monkeypatch.setattr(mne, "get_config", config.get)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    assert data_path("whole") == tmp_path / "mne_data/MNE-dynamics-data/whole"
    config["MNE_DATA"] = "~/other"
    assert data_path("whole") == tmp_path / "other/MNE-dynamics-data/whole"
    config["MNE_DYNAMICS_DATA"] = "~/own"
    assert data_path("whole") == tmp_path / "own/whole"


def test_wrong_checksums(server, tmp_path):
    folder = data_path("whole")
    (folder / "a.txt").write_text("edited")
    with pytest.raises(OSError, match="wrong checksum.* Delete or move it"):
        data_path("whole")
    assert (folder / "a.txt").read_text() == "edited"
    (server.folder / "a.txt").write_text("Please log in.")
    with pytest.raises(OSError, match="wrong checksum, and was discarded"):
        data_path("whole", path=tmp_path / "new")
    assert not files_in(tmp_path / "new")


def test_failures_say_what_to_do(server, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="cannot be written.* another folder"):
        data_path("whole", path=tmp_path / "file")
    (server.folder / "a.txt").unlink()
    with pytest.raises(ConnectionError, match="404.* save http://127.0.0.1.* as "):
        data_path("whole")
    server.shutdown()
    monkeypatch.setattr(_fetching, "_TIMEOUT", 0.05)
    with pytest.raises(ConnectionError, match="Timeout.* Check the network"):
        data_path("whole")
    assert not files_in(tmp_path / "data")


def test_files_that_cannot_be_fetched(server):
    with pytest.raises(FileNotFoundError, match="'own.fif', which cannot be fetched"):
        data_path("none")
    with pytest.warns(RuntimeWarning, match="'own.fif', which cannot be fetched"):
        folder = data_path("part")
    (folder / "own.fif").touch()
    assert set(files_in(data_path("part"))) == {"a.txt", "own.fif"}


@pytest.fixture
def public_data(data_dir, tmp_path, monkeypatch):
    """Stand in for MNE's two downloads, with folders of their layout."""
    from nibabel import freesurfer

    template, root = data_dir / "subjects/fsaverage5", tmp_path / "public"
    (full := root / "fsaverage/label").mkdir(parents=True)
    for hemi in ("lh", "rh"):
        labels, *table = freesurfer.read_annot(template / f"label/{hemi}.aparc.annot")
        freesurfer.write_annot(full / f"{hemi}.aparc.annot", np.tile(labels, 2), *table)
    (bem := root / "fsaverage/bem").mkdir()
    layers = mne.read_bem_surfaces(template / "bem/fsaverage5-1280x3-bem.fif")
    names = "outer_skin", "outer_skull", "inner_skull"
    for name, layer in zip(names, layers, strict=True):
        mne.write_surface(bem / f"{name}.surf", 1e3 * layer["rr"], layer["tris"])
    shutil.copytree(template / "surf", root / "subjects/sample/surf")
    (meg := root / "MEG/sample").mkdir(parents=True)
    shutil.copy(
        data_dir / "meg_auditory/auditory-ave.fif", meg / "sample_audvis-ave.fif"
    )
    shutil.copy(data_dir / "meg_auditory/noise-cov.fif", meg / "sample_audvis-cov.fif")
    monkeypatch.setattr(mne.datasets, "fetch_fsaverage", lambda: root / "fsaverage")
    monkeypatch.setattr(mne.datasets.sample, "data_path", lambda: root)
    monkeypatch.setattr(_fetching, "_HOST", "unused")
    return root


def test_the_template_is_built_as_it_was_measured(public_data, data_dir, tmp_path):
    from nibabel import freesurfer

    def read(path):
        if path.name.endswith(("bem.fif", "head.fif")):
            layers = mne.read_bem_surfaces(path)
            return [each[key] for each in layers for key in ("rr", "tris", "sigma")]
        if path.suffix == ".fif":
            return [point["r"] for point in mne.io.read_fiducials(path)[0]]
        if path.suffix == ".annot":
            return freesurfer.read_annot(path)[:2]
        if path.suffix == ".curv":
            return [freesurfer.read_morph_data(path)]
        return mne.read_surface(path)

    name = "subjects/fsaverage5"
    built = data_path(name, path=tmp_path / "new")
    assert set(files_in(built)) == {entry.file for entry in catalogue()[name]}
    for file in files_in(built):
        for new, old in zip(
            read(built / file), read(data_dir / name / file), strict=True
        ):
            np.testing.assert_allclose(new, old, atol=1e-6, err_msg=file)


def test_sets_from_the_sample_data(public_data, data_dir, tmp_path):
    folder = data_path("meg_auditory_55", path=tmp_path / "new")
    (evoked,) = mne.read_evokeds(folder / "left-ave.fif")
    (known,) = mne.read_evokeds(data_dir / "meg_auditory_55/left-ave.fif")
    assert evoked.comment == known.comment and evoked.ch_names == known.ch_names
    np.testing.assert_allclose(evoked.times, known.times, atol=1e-5)
    assert mne.read_cov(folder / "noise-cov.fif").ch_names == known.ch_names

    subjects, skipped = tmp_path / "new/subjects", shutil.ignore_patterns("surf")
    shutil.copytree(data_dir / "subjects/sample", subjects / "sample", ignore=skipped)
    data_path("subjects/sample", path=tmp_path / "new")
    src = mne.setup_source_space("sample", "all", "white", subjects, add_dist=False)
    for part, side in zip(src, (-1, 1), strict=True):
        assert part["nuse"] == 1026 and side * part["rr"][:, 0].mean() > 0.02
        assert np.vdot(part["nn"], part["rr"] - part["rr"].mean(axis=0)) > 0


def test_bad_arguments():
    with pytest.raises(ValueError, match="name must be one of .*'eeg_visual'"):
        md.datasets.data_path("visual", download=False)
    with pytest.raises(TypeError, match="path must be a folder"):
        md.datasets.data_path("eeg_visual", path=3, download=False)


def test_every_set_is_pinned_and_credited():
    page = (Path(__file__).parents[1] / "doc" / "data.rst").read_text("utf-8")
    for name, entries in catalogue().items():
        assert f"``{name}``" in page
        for entry in entries:
            pins = f"{entry.commit} {entry.sha256}"
            assert re.fullmatch("[0-9a-f]{40} [0-9a-f]{64}| ", pins)
            assert entry.repository in page


@pytest.mark.parametrize("name", catalogue())
def test_the_files_at_hand_are_those_listed(name, data_dir):
    folder = data_dir / name
    assert folder == data_path(name, download=False)
    assert set(files_in(folder)) >= {entry.file for entry in catalogue()[name]}


def test_sets_that_a_script_names(tmp_path):
    text = 'x = read(md.datasets.data_path(\n"a") / "b")\nmne.datasets.c.data_path()'
    (tmp_path / "script.py").write_text(text)
    assert named_sets(tmp_path / "script.py") == ["a"]


def test_the_gallery_runs_only_what_has_its_data(server, tmp_path, monkeypatch):
    checkout = Path(__file__).parents[1]
    for file in ("doc/conf.py", "tests/real_data.py"):
        (tmp_path / file).parent.mkdir()
        shutil.copy(checkout / file, tmp_path / file)
    (tmp_path / "tests" / "rendering.py").write_text("set_up_3d = bool")
    (tmp_path / "tutorials").mkdir()
    (tmp_path / "tutorials" / "plot_plain.py").touch()
    for name in ("whole", "part", "none"):
        script = tmp_path / "tutorials" / f"plot_{name}.py"
        script.write_text(f"md.datasets.data_path({name!r})")

    def chosen():
        conf = runpy.run_path(str(tmp_path / "doc/conf.py"), dict(tags=["offline"]))
        pattern = conf["sphinx_gallery_conf"]["filename_pattern"]
        scripts = (tmp_path / "tutorials").iterdir()
        return {each.stem for each in scripts if re.search(pattern, str(each))}

    monkeypatch.delenv("MNE_DYNAMICS_DOWNLOAD", raising=False)
    assert chosen() == {"plot_plain"} and not server.asked
    monkeypatch.setenv("MNE_DYNAMICS_DOWNLOAD", "1")
    assert chosen() == {"plot_plain", "plot_whole"}
