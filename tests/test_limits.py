"""Requests that are too large."""

import re
import subprocess
import sys
import tracemalloc

import mne
import numpy as np
import pytest
from kept import coupled, eeg_raw, events_at, quietly
from kept import inverse as small

import mne_dynamics as md
from mne_dynamics._utils import limits

BUDGET = 30e6  # bytes


@pytest.fixture(scope="module")
def raw():
    return eeg_raw(coupled(3, 20_000))


@pytest.fixture(scope="module")
def calls(raw):
    """Give, for the name of each argument, a call that takes its value."""
    with quietly():
        model, paths = md.MVAR(8).fit(raw), md.BlindIdentification(6).fit(raw)
        cov = md.compute_structured_covariance(raw, model="kronecker")
        model.connectivity("gc")  # loads mne-connectivity

    def freqs(n):
        return np.linspace(0, 50, n)

    return {
        "order/mvar": lambda n: md.MVAR(n).fit(raw),
        "order/sliding": lambda n: md.SlidingMVAR(n, window=199, step=9).fit(raw),
        "max_order": lambda n: md.MVAR(max_order=n).fit(raw),
        "order/blind": lambda n: md.BlindIdentification(n, reduce=False).fit(raw),
        "len(freqs)/gc": lambda n: model.connectivity("gc", freqs=freqs(n)),
        "len(freqs)/psd": lambda n: model.compute_psd(freqs=freqs(n)),
        "len(freqs)/paths": lambda n: paths.transfer_function(freqs=freqs(n)),
        "n_resamples": lambda n: paths.confidence_bands(
            freqs=freqs(999), n_resamples=n
        ),
        "n_epochs": lambda n: cov.sample(n, 50),
        "n_times/matrix": lambda n: cov.get_temporal(0, n),
        "n_times/sample": lambda n: cov.sample(1, n),
    }


@pytest.mark.parametrize(
    "name, value",
    [
        ("order/mvar", 10_000),
        ("order/sliding", 2000),
        ("max_order", 10_000),
        ("order/blind", 1000),
        ("len(freqs)/gc", 2 * 10**6),
        ("len(freqs)/psd", 10**6),
        ("len(freqs)/paths", 10**6),
        ("n_resamples", 10**9),
        ("n_epochs", 10**30),
        ("n_times/matrix", 10**4),
        ("n_times/sample", 10**9),
    ],
)
def test_the_suggested_value_does_fit(calls, name, value, monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: BUDGET)
    with pytest.raises(ValueError) as caught:
        calls[name](value)
    setting = re.escape(name.split("/")[0]) + r" = (\d+)"
    suggested = int(re.findall(setting, str(caught.value))[-1])
    tracemalloc.start()
    try:
        with quietly():
            calls[name](suggested)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert BUDGET / 5 < peak < BUDGET


def test_fixed_limits(raw, monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 1e18)
    model, paths = md.MVAR(2).fit(raw), md.BlindIdentification(6).fit(raw)
    requests = {
        "order = 5000": lambda: md.MVAR(10_000, ridge=1).fit(raw),
        "n_surrogates = 1000000": lambda: model.test_links(raw, n_surrogates=10**9),
        r"len\(freqs\) = 1000000": lambda: model.compute_psd(freqs=range(10**12)),
        "duration = 10000 s": lambda: paths.impulse_response(duration=1e6),
        "grade = 7": lambda: md.simulation.make_forward(raw.info, grade=99),
    }
    for suggestion, request in requests.items():
        with pytest.raises(MemoryError, match=f"above the limit. {suggestion} would"):
            request()


def test_inverse(monkeypatch):
    raw, epochs = small.recording("raw"), small.recording("epochs")
    inverse = md.KalmanEMInverse(small.head()[1], mne.compute_covariance(epochs))
    many = events_at(np.arange(10, 970), np.arange(1, 961))
    monkeypatch.setattr(limits, "available_memory", lambda: 1e18)
    for inst, events in ((raw, many), (mne.Epochs(raw, many), None)):
        with pytest.raises(ValueError, match="conditions = 960 .* = 500 would fit"):
            inverse.fit(inst, events)
    for tmax in (100, 1e30):
        with pytest.raises(ValueError, match="tmax = 59 s would fit"):
            inverse.set_params(tmin=-1, tmax=tmax).fit(raw, small.EVENTS)
    monkeypatch.setattr(limits, "available_memory", lambda: BUDGET)
    with pytest.raises(ValueError, match=r"tmax = 9 s would need .* s would fit"):
        inverse.set_params(tmin=0, tmax=9).fit(raw, small.EVENTS)
    with pytest.raises(ValueError, match="conditions = 100 would need"):
        inverse.set_params(tmax=0.5).fit(raw, many[:100])


@pytest.mark.parametrize("r0, radius", [((0, 0, 0.04), 90), ((0, 0, 40), None)])
def test_head_in_millimetres(evoked, noise_cov, r0, radius):
    sphere = mne.make_sphere_model(r0, radius)
    with pytest.raises(ValueError, match="millimetres: head_radius = 0.09"):
        md.fit_dipoles(evoked.copy().pick("meg"), noise_cov, sphere)


@pytest.mark.skipif(sys.platform != "linux", reason="Needs enforced rlimits.")
def test_rlimits():
    code = """
import resource, psutil
from mne_dynamics._utils.limits import available_memory
for kind, field, room in (("AS", "vms", 10**8), ("DATA", "data", 5 * 10**7)):
    limit = getattr(psutil.Process().memory_info(), field) + room
    resource.setrlimit(getattr(resource, f"RLIMIT_{kind}"), (limit, limit))
    assert 0.9 * room < available_memory() < 1.1 * room
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    "line, root, names, unlimited",
    [
        ("0::/job/step", "", "memory.max memory.current ", "max"),
        (
            "4:memory:/job/step",
            "memory",
            "memory.limit_in_bytes memory.usage_in_bytes total_",
            2**63 - 4096,
        ),
    ],
)
def test_control_groups(line, root, names, unlimited, tmp_path, monkeypatch):
    limit, usage, prefix = names.split(" ")
    for group, most in (("job", 9000), ("job/step", unlimited)):
        (folder := tmp_path / root / group).mkdir(parents=True)
        (folder / limit).write_text(f"{most}\n")
        (folder / usage).write_text("5000\n")
        cache = f"{prefix}active_file 200\n{prefix}inactive_file 100\n"
        (folder / "memory.stat").write_text(f"anon 4700\n{cache}")
    (tmp_path / "cgroup").write_text(f"7:cpu:/other\n{line}\n")
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    assert limits.available_memory() == 4300


def test_override(raw, monkeypatch):
    monkeypatch.setenv("MNE_DYNAMICS_MEMORY_GB", "0.001")
    with pytest.raises(MemoryError, match="only 0.001 GB .* MNE_DYNAMICS_MEMORY_GB"):
        md.MVAR(100).fit(raw)
    monkeypatch.setattr(limits, "_cgroup_rooms", lambda: [0])
    for text in ("8", "inf"):
        monkeypatch.setenv("MNE_DYNAMICS_MEMORY_GB", text)
        assert md.MVAR(100).fit(raw).order_ == 100
    for text in ("8 GB", "0", "nan"):
        monkeypatch.setenv("MNE_DYNAMICS_MEMORY_GB", text)
        with pytest.raises(ValueError, match="must be a positive number"):
            md.MVAR(100).fit(raw)
