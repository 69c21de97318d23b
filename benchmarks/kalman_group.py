"""GroupInverse: replication, error rates, power and cost.

Usage: python benchmarks/kalman_group.py [halves|errors|real_errors|power|cost]
"""

import shutil
import tempfile
from functools import cache, partial
from pathlib import Path

import mne
import numpy as np
from _common import (
    SUBJECTS,
    eloreta,
    empty_room,
    peak_memory,
    print_head,
    print_row,
    real_forward,
    real_info,
    replication,
    run_parts,
    timed,
    visual_forward,
)
from _recordings import auditory_subjects, word_subjects
from mne.minimum_norm import apply_inverse, make_inverse_operator
from scipy.spatial.distance import cdist

import mne_dynamics as md

N_RUNS, SEEDS, LEVEL = 200, range(100, 108), 0.05 + 1e-9
NEAR = 0.025  # m from a source's place on the template


def real_study(**conditions):
    """Give each subject's averages, a forward solution and the noise of an average."""
    first = next(iter(conditions.values()))
    subjects = [[] for _ in first]
    for name, epochs in conditions.items():
        for subject, evoked in zip(
            subjects, epochs.iter_evoked(copy=True), strict=True
        ):
            evoked.comment = name
            subject.append(evoked.apply_baseline())
    cov = mne.compute_covariance(first, tmax=0, method="shrunk")
    return subjects, visual_forward(first.info), cov


def real_studies():
    """Give the two real studies."""
    yield real_study(standard=auditory_subjects(), novel=auditory_subjects("nov"))
    yield real_study(word=word_subjects(), nonword=word_subjects("nonword"))


def halves():
    """Compare the maps of odd and even subjects."""
    print_head("replication / area", "GroupInverse", "eLORETA")
    for subjects, forward, cov in real_studies():
        groups = [md.GroupInverse(forward, cov).fit(subjects[k::2]) for k in (0, 1)]
        a, b = groups[0].conditions_
        for name, weights in {a: [1, 0], b: [0, 1], f"{b} less {a}": [-1, 1]}.items():
            contrast = dict(zip((a, b), weights, strict=True))
            ours = [group.get_response(contrast, pick_ori="vector") for group in groups]
            effects = [mne.combine_evoked(subject, weights) for subject in subjects]
            means = [mne.combine_evoked(effects[k::2], "equal") for k in (0, 1)]
            theirs = [eloreta(mean, forward, cov) for mean in means]
            print_row(
                name,
                *("{:.2f} / {:.0f}".format(*replication(*x)) for x in (ours, theirs)),
            )


def noisy_average(noise, signal, count, rng, comment="response"):
    """Add to a signal the noise of so many trials, mixed from those of some epochs."""
    weights = rng.standard_normal(len(noise)) / np.sqrt(len(noise) * count)
    data = signal + np.tensordot(weights, noise.get_data(copy=False), 1)
    return mne.EvokedArray(
        data, noise.info, noise.tmin, comment, count, baseline=(None, 0)
    )


def errors():
    """Measure the family-wise error, where all have a response but none the effect."""
    info = md.simulation.make_info(meg=None, eeg="biosemi16", sfreq=50)
    forward = md.simulation.make_forward(info, grade=1)
    options = dict(snr=0, n_trials=400, rhythms=1, rng=0)
    noise = md.simulation.simulate_evoked(forward, info, **options).epochs
    cov, gain = mne.compute_covariance(noise, tmax=0), forward["sol"]["data"]
    few = np.arange(14) < 5
    tests = {
        "Conditions of 200 and 50 trials": dict(contrast={"a": 1, "b": -1}),
        "5 subjects with a quarter of the trials of 9": dict(contrast="a", between=few),
        "The same, for the difference": dict(contrast={"a": 1, "b": -1}, between=few),
        "A covariate": dict(contrast="a", between=np.arange(14) ** 2),
    }
    found, course = [], np.exp(-0.5 * ((noise.times - 0.15) / 0.03) ** 2)
    for seed in range(N_RUNS):
        rng, subjects = np.random.default_rng(seed), []
        field = gain[:, rng.integers(gain.shape[1])]
        field = field * noise.get_data().std() / field.std() / 2
        for count in np.where(few, 50, 200):
            signal = rng.normal(1, 0.15) * np.outer(field, course)
            counts = {"a": count, "b": count // 4}
            subjects.append(
                [noisy_average(noise, signal, n, rng, c) for c, n in counts.items()]
            )
        test = partial(
            md.GroupInverse(forward, cov).fit(subjects).test_response,
            n_permutations=199,
            rng=seed,
        )
        found.append([test(**each).data.min() <= LEVEL for each in tests.values()])
    print_head(f"No effect, {N_RUNS} studies", "family-wise error (%)")
    for name, rate in zip(tests, np.mean(found, axis=0), strict=True):
        print_row(name, 100 * rate)


def real_errors():
    """Measure it on real subjects, whose effects get random signs or random groups.

    The prior does not see the signs, so one fit serves: each subject's pair of
    conditions is given to the test as a contrast with a random weight.
    """
    print_head(f"Real subjects, {N_RUNS} runs", "random signs (%)", "random groups (%)")
    for subjects, forward, cov in real_studies():
        group, found = md.GroupInverse(forward, cov).fit(subjects), []
        (a, b), scores = group.conditions_, list(group._study.scores)
        test = partial(group.test_response, {a: 1, b: -1}, n_permutations=99)
        for seed in range(N_RUNS):
            rng = np.random.default_rng([1, seed])
            group._study.scores[:] = scores
            apart = test(
                between=rng.permutation(len(subjects)) < len(subjects) / 3, rng=seed
            )
            group._study.scores[:] = [each[:: rng.choice([-1, 1])] for each in scores]
            found.append([p.data.min() <= LEVEL for p in (test(rng=seed), apart)])
        print_row(f"{b} less {a}", *100 * np.mean(found, axis=0))


@cache
def heads():
    """Give the template, and for 16 subjects on two anatomies a forward and noise."""
    with tempfile.TemporaryDirectory() as folder:  # MNE writes its morph maps there.
        subjects = shutil.copytree(
            SUBJECTS, Path(folder, "subjects"), copy_function=shutil.copyfile
        )
        subjects.chmod(0o700)
        src = mne.setup_source_space("fsaverage5", "ico3", "white", subjects, False)
        other = mne.morph_source_spaces(src, "sample_ecog", subjects_dir=subjects)
        second = mne.make_bem_model("sample_ecog", 3, [0.3], subjects)
    first = mne.read_bem_surfaces(SUBJECTS / "fsaverage5/bem/fsaverage5-1280-bem.fif")
    trans, subjects = real_forward("ico3")["mri_head_t"], []
    for k, (sources, surfaces) in enumerate([(src, first), (other, second)]):
        bem, own = mne.make_bem_solution(surfaces), trans.copy()
        shift = first[0]["rr"].mean(axis=0) - surfaces[0]["rr"].mean(axis=0)
        own["trans"][:3, 3] += own["trans"][:3, :3] @ shift
        for seed in range(8 * k, 8 * k + 8):
            info = md.simulation.misplace_head(
                real_info("meg", 100), distance=0.006, angle=5, rng=seed
            )
            forward = mne.make_forward_solution(info, own, sources, bem)
            options = dict(snr=0, n_trials=100, sensor_cov=empty_room(), rng=seed)
            noise = md.simulation.simulate_evoked(forward, info, **options).epochs
            cov = mne.compute_covariance(noise, tmax=0)
            subjects.append(
                (forward, noise, cov, make_inverse_operator(info, forward, cov))
            )
    return src, subjects


def simulate_study(seed, size):
    """Give 16 averages of a patch that scatters by 1 cm, and its template place."""
    (src, subjects), rng = heads(), np.random.default_rng(seed)
    points = np.vstack([part["rr"][part["vertno"]] for part in src])
    gains = np.linalg.norm(
        subjects[0][0]["sol"]["data"].T.reshape(len(points), -1), axis=1
    )
    center, evokeds = (
        points[rng.choice(np.flatnonzero(gains > np.median(gains[gains > 0])))],
        [],
    )
    for forward, noise, *_ in subjects:
        fixed = mne.convert_forward_solution(forward, True, True)
        own = points[template_order(forward, src)]
        peak = cdist(own, [center + 0.01 / 3**0.5 * rng.standard_normal(3)]).argmin()
        patch = cdist(forward["source_rr"], forward["source_rr"][[peak]])[:, 0] < 0.01
        course = np.exp(-0.5 * ((noise.times - rng.normal(0.15, 0.01)) / 0.025) ** 2)
        field = (
            size * rng.lognormal(0, 0.3) * fixed["sol"]["data"][:, patch].mean(axis=1)
        )
        evokeds.append(noisy_average(noise, np.outer(field, course), 40, rng))
    return evokeds, cdist(points, [center])[:, 0] < NEAR


def template_order(forward, src):
    """Find the template's row of each source, by the triangles that morphing keeps."""
    rows = []
    for k, (part, whole) in enumerate(zip(forward["src"], src, strict=True)):
        originals = dict(
            zip(part["use_tris"].flat, whole["use_tris"].flat, strict=True)
        )
        rows += [k * src[0]["nuse"] + originals[vertex] for vertex in part["vertno"]]
    return rows


def cluster_test(evokeds, seed):
    """Run MNE's cluster test on signed dSPM, and give the significant sources."""
    src, subjects = heads()
    after = evokeds[0].times >= 0
    values = np.zeros((len(subjects), after.sum(), sum(part["nuse"] for part in src)))
    for row, evoked, (forward, *_, operator) in zip(
        values, evokeds, subjects, strict=True
    ):
        stc = apply_inverse(evoked, operator, 1 / 9, "dSPM", pick_ori="normal")
        row[:, template_order(forward, src)] = stc.data[:, after].T
    _, clusters, p, _ = mne.stats.spatio_temporal_cluster_1samp_test(
        values,
        n_permutations=500,
        adjacency=mne.spatial_src_adjacency(src),
        seed=seed,
    )
    found = np.zeros(values.shape[2], bool)
    for k in np.flatnonzero(p <= LEVEL):
        found[clusters[k][1]] = True
    return found


def power():
    """Count the studies in which a source is found, and the significant sources."""
    src, subjects = heads()
    forwards, _, covs, _ = map(list, zip(*subjects, strict=True))
    print_head("nA·m", "Test", "found (%)", "significant sources", "near (%)")
    for size in (150, 400):
        rows = {"GroupInverse": [], "dSPM clusters": []}
        for seed in SEEDS:
            evokeds, near = simulate_study(seed, 1e-9 * size)
            group = md.GroupInverse(forwards, covs, src=src).fit(evokeds)
            p = group.test_response(n_permutations=500, rng=seed).data.min(axis=1)
            both = p <= LEVEL, cluster_test(evokeds, seed)
            for row, found in zip(rows.values(), both, strict=True):
                row.append([found[near].any(), found.sum(), found[near].sum()])
        for name, row in rows.items():
            hits, area, close = np.mean(row, axis=0)
            print_row(
                size, name, 100 * hits, area, 100 * close / area if area else "none"
            )


def cost():
    """Time a fit and a test at ico-4, for 10 and for 30 subjects."""
    forward, info = real_forward("ico4"), real_info("meg", 200)
    options = dict(centers=[[0.05, 0, 0.06]], sensor_cov=empty_room())
    simulate = partial(md.simulation.simulate_evoked, forward, info, **options)
    cov = mne.compute_covariance(simulate(rng=30).epochs, tmax=0)
    subjects = [simulate(rng=seed).epochs for seed in range(30)]
    group = md.GroupInverse(forward, cov)
    print_head(
        "Subjects", "fit (s)", "test (s)", "memory of the fit (GB)", "of the test"
    )
    for count in (10, 30):
        jobs = partial(group.fit, subjects[:count]), partial(group.test_response, rng=0)
        print_row(count, *map(timed, jobs), *map(peak_memory, jobs))


if __name__ == "__main__":
    run_parts(halves, errors, real_errors, power, cost)
