"""The inverse of a group of people, as an estimator on MNE objects."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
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
from ._inputs.window import samples_of
from ._kalman import KalmanEMInverse
from ._results.brain import plot_response
from ._results.conditions import Condition
from ._results.selection import for_labels, region_mask
from ._study.inference import group_test
from ._study.person import (
    Person,
    as_recording,
    check_conditions,
    check_times,
    condition_names,
    read_person,
)
from ._study.study import Study, make_study
from ._study.template import make_template, template_rows


class GroupInverse(SavedEstimator):
    """Source estimation for a group, with one prior on where the sources are.

    Each person's sources are found as by :class:`KalmanEMInverse`. Their posteriors are
    pooled into a prior that all share, while each keeps their own head, channels,
    noise, orientations and time courses. Under it everyone's estimate is linear in
    their data and shrunk alike, so sizes can be compared over conditions and people.

    Parameters
    ----------
    forward : mne.Forward | list of mne.Forward
        One forward solution for all, or one for each person.
    noise_cov : mne.Covariance | list of mne.Covariance
        The noise covariance of single trials, likewise.
    src : mne.SourceSpaces | None
        The template, if each forward solution was made from it by
        :func:`mne.morph_source_spaces`. None if they have one source space. A forward
        solution may lack some of its sources.
    scatter : float
        The standard deviation of a source's place over people, along each axis, in
        metres.
    loose, rank, tmin, tmax, sparsity
        As in :class:`KalmanEMInverse`.
    n_jobs : int | None
        The number of people to fit at once, through joblib.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Attributes
    ----------
    conditions_ : list of str
        The names of the conditions, in the first person's order.
    counts_ : ndarray, shape (n_people, n_conditions)
        The numbers of trials.
    response_variance_ : ndarray, shape (n_sources,)
        The shared prior variance of the focal response, on average over its window.
    ch_names_ : list of list of str
        The channels in use for each person.

    See Also
    --------
    KalmanEMInverse, read_group_inverse

    Notes
    -----
    Results are on the template. Vector currents are along the axes of each person's
    head, and people are numbered from 0 in the order given.

    Examples
    --------
    >>> import mne
    >>> import mne_dynamics as md
    >>> info = md.simulation.make_info(meg=None, eeg="biosemi32", sfreq=100)
    >>> forward = md.simulation.make_forward(info, grade=2)
    >>> options = dict(centers=[[0.05, 0, 0.07]], latencies=[0.1], snr=2)
    >>> people = [
    ...     md.simulation.simulate_evoked(forward, info, rng=seed, **options).epochs
    ...     for seed in range(8)
    ... ]
    >>> covs = [mne.compute_covariance(epochs, tmax=0) for epochs in people]
    >>> group = md.GroupInverse(forward, covs).fit(people)
    >>> group.get_response().shape
    (324, 61)
    >>> bool(group.test_response(rng=0).data.min() < 0.05)
    True
    """

    def __init__(
        self,
        forward: mne.Forward | Sequence[mne.Forward],
        noise_cov: mne.Covariance | Sequence[mne.Covariance],
        *,
        src: mne.SourceSpaces | None = None,
        scatter: float = 0.01,
        loose: float | str | dict = "auto",
        rank: Rank = None,
        tmin: float | None = None,
        tmax: float | None = None,
        sparsity: float | str = "auto",
        n_jobs: int | None = None,
        verbose: Verbose = None,
    ) -> None:
        self.forward = forward
        self.noise_cov = noise_cov
        self.src = src
        self.scatter = scatter
        self.loose = loose
        self.rank = rank
        self.tmin = tmin
        self.tmax = tmax
        self.sparsity = sparsity
        self.n_jobs = n_jobs
        self.verbose = verbose

    @logged
    def fit(
        self, subjects: Iterable[Any], y: Any = None, *, verbose: Verbose = None
    ) -> Self:
        """Learn the shared prior, and each person's responses.

        Parameters
        ----------
        subjects : list
            For each person an :class:`mne.Epochs`, an :class:`mne.Evoked` or a list of
            Evoked. All must have the same times, and the same conditions by name.
            Epochs that are not preloaded are read one person at a time.
        y : array-like | None
            Ignored.
        verbose : bool | str | int | None
            The log level, as in MNE.

        Returns
        -------
        self : GroupInverse
            The fitted estimator.
        """
        if isinstance(subjects, mne.BaseEpochs) or not isinstance(subjects, Iterable):
            raise TypeError(
                f"subjects must be a list with the data of each person, got "
                f"{type(subjects).__name__}. For one person use KalmanEMInverse."
            )
        subjects = list(subjects)
        if len(subjects) < 2:
            raise ValueError(
                f"A group needs two people or more, got {len(subjects)}. For one "
                "person use KalmanEMInverse."
            )
        scatter = check_number("scatter (in metres)", self.scatter, 0, 0.05)
        check_type(
            "src", self.src, (mne.SourceSpaces, type(None)), "SourceSpaces or None"
        )
        forwards = _for_each("forward", self.forward, mne.Forward, len(subjects))
        covs = _for_each("noise_cov", self.noise_cov, mne.Covariance, len(subjects))
        src = make_template(self.src, forwards)
        size, jobs = sum(part["nuse"] for part in src), []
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
                check_conditions(condition_names(data), condition_names(first))
                rows = template_rows(forward["src"], src, self.src is not None)
                if forward["source_ori"] != forwards[0]["source_ori"]:
                    raise ValueError(
                        "The orientations are fixed in one forward solution and free "
                        "in another. Convert them alike."
                    )
            settings = KalmanEMInverse(forward, cov, **options).get_params(deep=False)
            jobs.append((k, data, settings, rows, size))

        people = run_jobs(_read, jobs, self.n_jobs, "Fitting people")
        for k, person in enumerate(people):
            with _naming(k):  # Reading may have dropped the last trial of a condition.
                check_conditions(person.conditions, people[0].conditions)
            for fault in person.faults:
                warn(f"Person {k}: {fault} KalmanEMInverse can show this person's fit.")
        lags, sfreq = people[0].lags, float(first.info["sfreq"])
        onset = round(min(first.baseline[1], 0) * sfreq) if first.baseline else lags[0]
        study = make_study(
            people,
            src,
            scatter,
            tmin=float(first.times[0]),
            sfreq=sfreq,
            samples=samples_of(first),
            onset=int(onset if onset < lags[-1] else lags[0]),
        )
        self._keep(study)
        return self

    def _keep(self, study: Study) -> None:
        self._study, self.conditions_ = study, list(study.conditions)
        self.counts_ = study.counts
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
        """Get the group's response: the mean of people's signed currents.

        Parameters
        ----------
        condition : str | int | list | dict | None
            A condition or a contrast, as in :meth:`KalmanEMInverse.get_response`.
            Conditions pool by each person's own trials.
        pick_ori : None | "normal" | "vector"
            As in :func:`mne.minimum_norm.apply_inverse`. None is the length of the mean
            vector, and ``"normal"`` follows each person's own cortex.
        label : mne.Label | list | None
            The part of the template to return. A list gives a list.
        verbose : bool | str | int | None
            The log level, as in MNE.

        Returns
        -------
        stc : mne.SourceEstimate
            The currents in A·m. Each source is the mean of the people who have it.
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
        """Get each person's response, under the shared prior.

        Parameters
        ----------
        condition, pick_ori, label
            As in :meth:`get_response`.
        verbose : bool | str | int | None
            The log level, as in MNE.

        Returns
        -------
        stcs : list of mne.SourceEstimate
            One for each person, or such a list for each of a list of labels. A source
            that a person's forward solution lacks is zero.

        Notes
        -----
        Compare signed currents. A magnitude grows with the noise, and so differs
        between people with many trials and people with few.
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
        """Test where and when people have an effect, or differ in it.

        Parameters
        ----------
        contrast : str | int | list | dict | None
            The effect in each person, as in :meth:`get_response`. None pools trials.
        between : array-like, shape (n_people,) | None
            A number for each person, such as the code of one of two groups, or an age.
            The test is then of the effect's slope on it. None tests the mean effect.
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
        People are a random effect, and may differ in the level of their noise and in
        their numbers of trials. Other sensors, or another pattern of noise, change how
        much of a response is kept: with ``between``, give all one ``noise_cov`` if the
        groups may differ in that. A significant source shows an effect near it, not at
        exactly that point.
        """
        study = self._fitted()
        pvalues = group_test(study, contrast, between, n_permutations, rng)
        return study.select(None, None).wrap(pvalues, study.tmin, study.sfreq)

    def to_data_frame(
        self, label: Any, tmin: float | None = None, tmax: float | None = None
    ) -> Any:
        """Tabulate a region's amplitude, for further statistics.

        Parameters
        ----------
        label : mne.Label | list
            The region of the template, as in :meth:`KalmanEMInverse.get_moment`, or a
            list of them.
        tmin, tmax : float | None
            The times over which to average.

        Returns
        -------
        table : pandas.DataFrame
            A row for each ``subject`` and ``condition``, and for each ``label`` of a
            list. ``x``, ``y`` and ``z`` are the region's net current in A·m, and
            ``amplitude`` is its part along the axis on which the whole table has most.
            ``nave`` counts the trials.

        Notes
        -----
        Amplitudes are signed and linear in the data, so fewer trials do not bias them.
        Their axis points so that their mean is positive, which a test of that mean
        against zero would count as an effect: use :meth:`test_response` for that.
        """
        import pandas as pd

        study = self._fitted()
        window = time_slice(study.times, tmin, tmax)
        n_people, n_conditions = study.counts.shape

        def tabulate(one: Any) -> Any:
            region_mask(study.src, one)
            moments = study.moments(one, window).reshape(-1, 3)
            amplitudes = moments @ np.linalg.svd(moments, full_matrices=False)[2][0]
            columns = dict(
                subject=np.repeat(np.arange(n_people), n_conditions),
                condition=study.conditions * n_people,
                nave=study.counts.ravel(),
                amplitude=amplitudes * np.copysign(1, amplitudes.sum()),
            )
            return pd.DataFrame(columns | dict(zip("xyz", moments.T, strict=True)))

        tables = for_labels(tabulate, label)
        if not isinstance(tables, list):
            return tables
        for k, (table, one) in enumerate(zip(tables, label, strict=True)):
            name = one if isinstance(one, str) else getattr(one, "name", None)
            table.insert(2, "label", name or str(k))
        return pd.concat(tables, ignore_index=True)

    def find_sources(
        self, condition: Condition = None, *, level: float = 0.95
    ) -> tuple[mne.Dipole | None, Any]:
        """Name the focal sources that a quarter or more of the people have.

        Parameters
        ----------
        condition : str | int | list | dict | None
            As in :meth:`get_response`. It sets the moments, and not the places.
        level : float
            The probability that a region holds.

        Returns
        -------
        dipoles : mne.Dipole | None
            As from :meth:`KalmanEMInverse.find_sources`. A position is the mean of that
            point's in people's head coordinates, and a moment the sum of the group's
            currents around it.
        regions : mne.SourceEstimate | None
            The probability that one person's source lies at each point of the template.
            So they hold the scatter over people, and do not shrink as a group grows.
        """
        study = self._fitted()
        found = study.sources(condition, study.mean_rows(condition, "vector", None))
        return found.to_mne(study.select(None, None), level)

    def plot_response(
        self,
        condition: Condition = None,
        *,
        tmin: float | None = None,
        tmax: float | None = None,
        level: float = 0.95,
        show: bool = True,
    ) -> Figure:
        """Plot the group's response from three sides, with its sources.

        Parameters
        ----------
        condition : str | int | list | dict | None
            As in :meth:`get_response`.
        tmin, tmax, level, show
            As in :meth:`KalmanEMInverse.plot_response`.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        study = self._fitted()
        vectors = study.mean_rows(condition, "vector", None)
        return plot_response(
            study.src,
            study.wrap(vectors, study.select("vector", None)).magnitude(),
            study.sources(condition, vectors),
            tmin=tmin,
            tmax=tmax,
            level=level,
            condition=condition,
            show=show,
        )

    def _describe(self) -> dict[str, Any]:
        return {
            "people": len(self.counts_),
            "sources": len(self.response_variance_),
            "conditions": ", ".join(self.conditions_),
        }


def _for_each(name: str, value: Any, cls: type, count: int) -> list:
    """Give each person their own, or the one for all."""
    values = list(value) if isinstance(value, list | tuple) else [value] * count
    for each in values:
        check_type(name, each, cls, f"an mne.{cls.__name__} or a list of them")
    if len(values) != count:
        raise ValueError(
            f"{name} has {len(values)} items for {count} people. Give one for each "
            "person, or a single one for all."
        )
    return values


@contextmanager
def _naming(person: int) -> Iterator[None]:
    """Say whose data are at fault."""
    try:
        yield
    except (TypeError, ValueError) as error:
        raise type(error)(f"Person {person}: {error}") from error


def _read(person: int, *arguments: Any) -> Person:
    with _naming(person):
        return read_person(*arguments)
