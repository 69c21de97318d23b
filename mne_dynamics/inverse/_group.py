"""The inverse of a group of subjects, as an estimator on MNE objects."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import mne
import numpy as np

from .._data.spans import time_slice
from .._data.whitening import Rank
from .._io.storage import SavedEstimator
from .._utils.checks import check_number, check_type
from .._utils.figures import Figure
from .._utils.log import Verbose, logged, warn
from .._utils.parallel import run_jobs
from ._inputs.regressors import regressor_names
from ._inputs.timing import samples_of
from ._kalman import KalmanEMInverse
from ._results.brain import plot_response
from ._results.conditions import Condition
from ._results.selection import for_labels, label_list, region_mask
from ._results.sources import SourceList, describe_sources
from ._study.study import Study, group_test, make_study
from ._study.subject import (
    Subject,
    as_recording,
    check_conditions,
    check_times,
    condition_names,
    read_subject,
)
from ._study.template import make_template, match_sources


@dataclass(eq=False, repr=False)
class GroupInverse(SavedEstimator):
    """Source estimation for a group, with one prior on where the sources are.

    Each subject's sources are found as by :class:`KalmanEMInverse`. Their posteriors
    are pooled into a prior that all share, while each keeps their own head, channels,
    noise, orientations and time courses. Under it everyone's estimate is linear in
    their data and shrunk alike, so sizes can be compared over conditions and subjects.

    Parameters
    ----------
    forward : mne.Forward | list of mne.Forward
        One forward solution for all, or one for each subject.
    noise_cov : mne.Covariance | list of mne.Covariance
        The noise covariance of single trials, likewise.
    src : mne.SourceSpaces | None
        The template, if the subjects have their own anatomies. None if they have one
        source space, which may be scaled. A forward solution may lack some sources.
    scatter : float
        The standard deviation of a source's location over subjects, along each axis, in
        metres.
    loose, rank, tmin, tmax, sparsity
        As in :class:`KalmanEMInverse`.
    n_jobs : int | None
        The number of subjects to fit at once, through joblib.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Attributes
    ----------
    conditions_ : list of str
        The names of the conditions, in the first subject's order.
    regressors_ : list of str
        The names of the regressors.
    counts_ : ndarray, shape (n_subjects, n_conditions)
        The numbers of trials.
    response_variance_ : ndarray, shape (n_sources,)
        The shared prior variance of the focal response, on average over its window.
    ch_names_ : list of list of str
        The channels in use for each subject.

    See Also
    --------
    KalmanEMInverse, read_group_inverse

    Notes
    -----
    Results are on the template. Vector currents are along the axes of each subject's
    head, and subjects are numbered from 0 in the order given.

    Examples
    --------
    >>> import mne
    >>> import mne_dynamics as md
    >>> info = md.simulation.make_info(meg=None, eeg="biosemi32", sfreq=100)
    >>> forward = md.simulation.make_forward(info, grade=2)
    >>> options = dict(centers=[[0.05, 0, 0.07]], latencies=[0.1], snr=2)
    >>> subjects = [
    ...     md.simulation.simulate_evoked(forward, info, rng=seed, **options).epochs
    ...     for seed in range(8)
    ... ]
    >>> covs = [mne.compute_covariance(epochs, tmax=0) for epochs in subjects]
    >>> group = md.GroupInverse(forward, covs).fit(subjects)
    >>> group.get_response().shape
    (324, 61)
    >>> bool(group.test_response(rng=0).data.min() < 0.05)
    True
    """

    forward: mne.Forward | Sequence[mne.Forward]
    noise_cov: mne.Covariance | Sequence[mne.Covariance]
    _: KW_ONLY
    src: mne.SourceSpaces | None = None
    scatter: float = 0.01
    loose: float | str | dict = "auto"
    rank: Rank = None
    tmin: float | None = None
    tmax: float | None = None
    sparsity: float | str = "auto"
    n_jobs: int | None = None
    verbose: Verbose = None

    @logged
    def fit(
        self,
        subjects: Iterable[Any],
        y: Any = None,
        *,
        regressors: Sequence[str] | None = None,
        subjects_dir: Any = None,
        verbose: Verbose = None,
    ) -> Self:
        """Learn the shared prior, and each subject's responses.

        Parameters
        ----------
        subjects : list
            For each subject an :class:`mne.Epochs`, an :class:`mne.Evoked` or a list of
            Evoked. All must have the same times, and the same conditions by name,
            unless each is a single average. Epochs that are not preloaded are read one
            subject at a time.
        y : array-like | None
            Ignored.
        regressors : list of str | None
            Columns of each subject's ``epochs.metadata``. The coefficient of each is
            then a condition like any other, in A·m for one of its units.
        subjects_dir : path-like | None
            FreeSurfer's folder, by default that of MNE's configuration. Its spheres
            match a cortex to ``src``, unless :func:`mne.morph_source_spaces` made it.
        verbose : bool | str | int | None
            The log level, as in MNE.

        Returns
        -------
        self : GroupInverse
            The fitted estimator.
        """
        if isinstance(subjects, mne.BaseEpochs) or not isinstance(subjects, Iterable):
            raise TypeError(
                f"subjects must be a list with the data of each subject, got "
                f"{type(subjects).__name__}. For one subject use KalmanEMInverse."
            )
        subjects = list(subjects)
        if len(subjects) < 2:
            raise ValueError(
                f"A group needs two subjects or more, got {len(subjects)}. For one "
                "subject use KalmanEMInverse."
            )
        scatter = check_number("scatter (in metres)", self.scatter, 0, 0.05)
        check_type(
            "src", self.src, (mne.SourceSpaces, type(None)), "SourceSpaces or None"
        )
        forwards = _for_each("forward", self.forward, mne.Forward, len(subjects))
        covs = _for_each("noise_cov", self.noise_cov, mne.Covariance, len(subjects))
        src = make_template(self.src, forwards)
        regressors, jobs, given = regressor_names(regressors), [], self.src is not None
        names = "loose", "rank", "tmin", "tmax", "sparsity"
        options = {name: getattr(self, name) for name in names}
        with _naming(0):
            first = as_recording(subjects[0])
        for k, (data, forward, cov) in enumerate(
            zip(subjects, forwards, covs, strict=True)
        ):
            with _naming(k):
                data = as_recording(data)
                check_times(data.times, first.times)
                if not (_is_one_average(data) and _is_one_average(first)):
                    check_conditions(condition_names(data), condition_names(first))
                match = match_sources(forward["src"], src, given, subjects_dir)
                if forward["source_ori"] != forwards[0]["source_ori"]:
                    raise ValueError(
                        "The orientations are fixed in one forward solution and free "
                        "in another. Convert them alike."
                    )
            settings = KalmanEMInverse(forward, cov, **options).get_params(deep=False)
            jobs.append((k, data, settings, match, regressors))

        fits = run_jobs(_read, jobs, self.n_jobs, "Fitting subjects")
        for k, subject in enumerate(fits):
            # Reading may have dropped the last trial of a condition.
            if isinstance(jobs[k][1], mne.BaseEpochs):
                with _naming(k):
                    check_conditions(subject.conditions, condition_names(first))
            for fault in subject.faults:
                warn(
                    f"Subject {k}: {fault} KalmanEMInverse can show this subject's fit."
                )
        lags, sfreq = fits[0].lags, float(first.info["sfreq"])
        onset = round(min(first.baseline[1], 0) * sfreq) if first.baseline else lags[0]
        study = make_study(
            fits,
            src,
            scatter,
            regressors=regressors,
            of_averages=not isinstance(first, mne.BaseEpochs),
            tmin=float(first.times[0]),
            sfreq=sfreq,
            samples=samples_of(first),
            onset=int(onset if onset < lags[-1] else lags[0]),
        )
        study.check_subjects()
        self._keep(study)
        return self

    def _keep(self, study: Study) -> None:
        self._study, self.conditions_ = study, list(study.conditions)
        self.regressors_ = list(study.regressors)
        self.counts_ = study.counts[:, : len(study.codes)]
        self.response_variance_ = study.response(0).filter.source_variances()
        self.ch_names_ = [anatomy.channels for anatomy in study.anatomies]

    def _fitted(self) -> Study:
        self._check_fitted()
        return self._study

    @logged
    def get_response(
        self,
        condition: Condition = None,
        *,
        pick_ori: str | None = None,
        label: Any = None,
        verbose: Verbose = None,
    ) -> Any:
        """Get the group's response: the mean of subjects' signed currents.

        Parameters
        ----------
        condition : str | int | list | dict | None
            A condition or a contrast, as in :meth:`KalmanEMInverse.get_response`.
            Conditions pool by each subject's own trials.
        pick_ori : None | "normal" | "vector"
            As in :func:`mne.minimum_norm.apply_inverse`. None is the length of the mean
            vector, and ``"normal"`` follows each subject's own cortex.
        label : mne.Label | list | None
            The part of the template to return. A list gives a list.
        verbose : bool | str | int | None
            The log level, as in MNE.

        Returns
        -------
        stc : mne.SourceEstimate
            The currents in A·m. Each source is the mean of the subjects who have it.
        """
        study = self._fitted()

        def estimate(one: Any) -> Any:
            selection = study.select(pick_ori, one)
            return study.wrap(study.mean_rows(condition, pick_ori, one), selection)

        return for_labels(estimate, label)

    @logged
    def get_responses(
        self,
        condition: Condition = None,
        *,
        pick_ori: str | None = None,
        label: Any = None,
        verbose: Verbose = None,
    ) -> list:
        """Get each subject's response, under the shared prior.

        Parameters
        ----------
        condition, pick_ori, label
            As in :meth:`get_response`.
        verbose : bool | str | int | None
            The log level, as in MNE.

        Returns
        -------
        stcs : list of mne.SourceEstimate
            One for each subject, or such a list for each of a list of labels. A source
            that a subject's forward solution lacks is zero.

        Notes
        -----
        Compare signed currents. A magnitude grows with the noise, and so differs
        between subjects with many trials and subjects with few.
        """
        study = self._fitted()

        def estimate(one: Any) -> list:
            selection = study.select(pick_ori, one)
            return [
                study.wrap(x, selection) for x in study.rows(condition, pick_ori, one)
            ]

        return for_labels(estimate, label)

    @logged
    def test_response(
        self,
        contrast: Condition = None,
        *,
        between: Sequence[float] | np.ndarray | None = None,
        n_permutations: int = 1000,
        rng: int | np.random.Generator | None = None,
        verbose: Verbose = None,
    ) -> Any:
        """Test where and when subjects have an effect, or differ in it.

        Parameters
        ----------
        contrast : str | int | list | dict | None
            The effect in each subject, as in :meth:`get_response`. None pools trials.
        between : array-like, shape (n_subjects,) | None
            A number for each subject, such as the code of one of two groups, or an age.
            The test is then of the effect's regression on it. None tests the mean
            effect.
        n_permutations : int
            The number of permutations.
        rng : int | numpy.random.Generator | None
            The seed or generator.
        verbose : bool | str | int | None
            The log level, as in MNE.

        Returns
        -------
        pvalues : mne.SourceEstimate
            Corrected over all sources and times: if there is no effect, the chance that
            any is below 0.05 is at most 5%. They are 1 before the stimulus if a
            baseline was subtracted, and where the effect has little current.

        Notes
        -----
        Subjects are a random effect, and may differ in the level of their noise and in
        their numbers of trials. Other sensors, or another pattern of noise, change how
        much of a response is kept: with ``between``, give all one ``noise_cov`` if the
        groups may differ in that. A significant source shows an effect near it, not at
        exactly that point.
        """
        study = self._fitted()
        pvalues = group_test(study, contrast, between, n_permutations, rng)
        return study.select(None, None).wrap(pvalues, study.tmin, study.sfreq)

    def to_data_frame(
        self,
        label: Any,
        tmin: float | None = None,
        tmax: float | None = None,
        *,
        contrast: Condition = None,
    ) -> Any:
        """Tabulate a region's amplitude, for further statistics.

        Parameters
        ----------
        label : mne.Label | list
            The region of the template, as in :meth:`KalmanEMInverse.get_moment`, or a
            list of them.
        tmin, tmax : float | None
            The times over which to average.
        contrast : str | int | list | dict | None
            The effect that is to be tested, as in :meth:`get_response`. ``amplitude``
            then follows it. None follows the largest currents, **which can miss a
            difference between conditions that has another direction**.

        Returns
        -------
        table : pandas.DataFrame
            A row for each ``subject`` and ``condition``, and for each ``label`` of a
            list. ``x``, ``y`` and ``z`` are the region's net current in A·m, and
            ``amplitude`` is its part along the first principal axis of the subjects'
            contrasts, or else of the whole table. ``nave`` counts the trials. Each
            regressor is a condition too.

        Notes
        -----
        Amplitudes are signed and linear in the data, so fewer trials do not bias them.
        The axis does not see the sign of any subject's effect, so a two-sided test of
        the contrast against zero keeps its error rate. It points so that the mean
        effect is positive, which rules out a one-sided test.
        """
        import pandas as pd

        study = self._fitted()
        window = time_slice(study.times, tmin, tmax)
        n_subjects, n_conditions = study.counts.shape

        def tabulate(one: Any) -> Any:
            region_mask(study.src, one)
            each = study.moments(one, window)
            effects = moments = each.reshape(-1, 3)
            if contrast is not None:
                weights = [study.weights(contrast, k) for k in range(n_subjects)]
                effects = np.einsum("sc,sco->so", weights, each)
            axis = np.linalg.svd(effects, full_matrices=False)[2][0]
            columns = dict(
                subject=np.repeat(np.arange(n_subjects), n_conditions),
                condition=(study.conditions + study.regressors) * n_subjects,
                nave=study.counts.ravel(),
                amplitude=moments @ axis * np.copysign(1, np.sum(effects @ axis)),
            )
            return pd.DataFrame(columns | dict(zip("xyz", moments.T, strict=True)))

        tables = for_labels(tabulate, label)
        if not isinstance(tables, list):
            return tables
        for table, name in zip(tables, label_list(label)[1], strict=True):
            table.insert(2, "label", name)
        return pd.concat(tables, ignore_index=True)

    def describe_subjects(self, condition: Condition = None) -> Any:
        """Tabulate each subject's noise, fit and influence.

        Parameters
        ----------
        condition : str | int | list | dict | None
            As in :meth:`get_response`. None pools the trials.

        Returns
        -------
        table : pandas.DataFrame
            A row for each ``subject``. ``trials`` counts those in the condition.
            ``noise`` is what the shared sources leave of the average, as the moment in
            A·m of a typical dipole. ``fit`` is the share of the whitened average that
            the currents explain. ``share`` is the subject's part in the group's mean
            currents: it sums to 1, and is negative for an opposite effect.
        """
        import pandas as pd

        study = self._fitted()
        condition, numbers = study.or_all(condition), range(len(study.counts))
        total = sum(study.rows(condition, "vector", None))
        parts = [np.vdot(rows, total) for rows in study.rows(condition, "vector", None)]
        used = [study.weights(condition, k) != 0 for k in numbers]
        noise, fit = np.transpose([study.fit_of(condition, k) for k in numbers])
        trials = np.sum(study.counts * used, axis=1).round().astype(int)
        columns = dict(subject=numbers, trials=trials, noise=noise, fit=fit)
        return pd.DataFrame(columns | dict(share=parts / np.sum(parts)))

    def find_sources(
        self, condition: Condition = None, *, level: float = 0.95
    ) -> tuple[mne.Dipole | None, Any]:
        """Name the focal sources that a quarter or more of the subjects have.

        Parameters
        ----------
        condition : str | int | list | dict | None
            As in :meth:`get_response`. It sets the moments, and not the locations.
        level : float
            The probability that a region holds.

        Returns
        -------
        dipoles : mne.Dipole | None
            As from :meth:`KalmanEMInverse.find_sources`. A position is the mean of that
            point's in subjects' head coordinates, and a moment the sum of the group's
            currents around it.
        regions : mne.SourceEstimate | None
            The probability that one subject's source lies at each point of the
            template. So they hold the scatter over subjects, and do not shrink as a
            group grows.
        """
        return self._sources(condition).to_mne(self._study.select(None, None), level)

    def _sources(self, condition: Condition) -> SourceList:
        study = self._fitted()
        return study.sources(condition, study.mean_rows(condition, "vector", None))

    def _nearest_forward(self) -> mne.Forward:
        """Find the forward solution whose head's frame the template may be in."""
        forwards = _for_each("forward", self.forward, mne.Forward, len(self.counts_))
        corner = self._study.src[0]["rr"][0]
        return min(
            forwards, key=lambda f: np.linalg.norm(f["src"][0]["rr"][0] - corner)
        )

    def describe_sources(
        self,
        condition: Condition = None,
        *,
        labels: Any = None,
        p: Any = None,
        frame: str = "mri",
        subjects_dir: Any = None,
    ) -> Any:
        """Tabulate the sources of :meth:`find_sources`.

        Parameters
        ----------
        condition : str | int | list | dict | None
            A condition, a contrast or a regressor, as in :meth:`get_response`.
        labels, p, frame, subjects_dir
            As in :meth:`KalmanEMInverse.describe_sources`, on the template.

        Returns
        -------
        table : pandas.DataFrame
            As from :meth:`KalmanEMInverse.describe_sources`.
        """
        found, forward = self._sources(condition), self._nearest_forward()
        return describe_sources(
            found, self._study.src, forward, labels, p, frame, subjects_dir
        )

    def plot_response(
        self,
        condition: Condition = None,
        *,
        tmin: float | None = None,
        tmax: float | None = None,
        level: float = 0.95,
        mask: Any = None,
        show: bool = True,
    ) -> Figure:
        """Plot the group's response from three sides, with its sources.

        Parameters
        ----------
        condition : str | int | list | dict | None
            As in :meth:`get_response`.
        tmin, tmax, level, mask, show
            As in :meth:`KalmanEMInverse.plot_response`.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure. Each time course has the confidence band of its mean over
            subjects, at ``level`` for each time alone.
        """
        study = self._fitted()
        vectors = study.mean_rows(condition, "vector", None)
        stc = study.wrap(vectors, study.select("vector", None)).magnitude()
        found, forward = study.sources(condition, vectors), self._nearest_forward()
        return plot_response(
            study.src, forward, stc, found, condition, (tmin, tmax), level, mask, show
        )

    def _describe(self) -> dict[str, Any]:
        return {
            "subjects": len(self.counts_),
            "sources": len(self.response_variance_),
            "conditions": ", ".join(self.conditions_),
        }


def _for_each(name: str, value: Any, cls: type, count: int) -> list:
    """Give each subject their own, or the one for all."""
    values = list(value) if isinstance(value, list | tuple) else [value] * count
    for each in values:
        check_type(name, each, cls, f"an mne.{cls.__name__} or a list of them")
    if len(values) != count:
        raise ValueError(
            f"{name} has {len(values)} items for {count} subjects. Give one for each "
            "subject, or a single one for all."
        )
    return values


def _is_one_average(data: Any) -> bool:
    return not isinstance(data, mne.BaseEpochs) and len(data.names) == 1


@contextmanager
def _naming(subject: int) -> Iterator[None]:
    """Say whose data are at fault."""
    try:
        yield
    except (TypeError, ValueError) as error:
        raise type(error)(f"Subject {subject}: {error}") from error


def _read(subject: int, *arguments: Any) -> Subject:
    with _naming(subject):
        return read_subject(*arguments)
