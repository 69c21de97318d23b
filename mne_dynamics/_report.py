"""Fitted objects in an mne.Report."""

from collections.abc import Iterator
from html import escape
from typing import Any

import mne

from ._utils.base import Estimator
from ._utils.checks import check_type
from ._utils.figures import Figure, has_positions
from .blind import SOBI, BlindIdentification
from .covariance import StructuredNoiseCovariance
from .emg import EMGOnsetDetector
from .inverse import GroupInverse, KalmanEMInverse
from .mvar import MVAR, SlidingMVAR
from .mvarica import MVARICA

_MAX_RESPONSES = 8  # of a fit's conditions, beyond which a report grows too long


def _figures(fitted: Any, inst: Any) -> Iterator[tuple[str, Figure]]:
    """Draw the diagnostic figures of an object, with their titles."""
    if isinstance(fitted, KalmanEMInverse | GroupInverse):
        names = fitted.conditions_ + getattr(fitted, "regressors_", [])
        for name in names[:_MAX_RESPONSES]:
            yield f"Response: {escape(name)}", fitted.plot_response(name, show=False)
    if isinstance(fitted, KalmanEMInverse):
        if isinstance(inst, list | tuple):
            for evoked, figure in zip(
                inst, fitted.plot_fit(inst, show=False), strict=True
            ):
                yield f"Fit: {escape(evoked.comment or '')}", figure
        elif inst is not None:
            yield "Fit", fitted.plot_fit(inst, show=False)
        yield "Convergence", fitted.plot_convergence(show=False)
        if fitted.dynamics_ == "coupled":
            yield "Spatial coupling", fitted.plot_coupling(show=False)
    elif isinstance(fitted, EMGOnsetDetector):
        yield "Onsets", fitted.plot(show=False)
        yield "Aligned bursts", fitted.plot_bursts(show=False)
    elif isinstance(fitted, StructuredNoiseCovariance):
        if fitted.selection_:
            yield "Choice of the model", fitted.plot_selection(show=False)
        if inst is not None:
            yield "Components", fitted.plot_components(inst.info, show=False)
        if isinstance(inst, mne.BaseEpochs):
            yield "Whiteness", fitted.plot_whiteness(inst, show=False)
    elif isinstance(fitted, MVAR):
        yield "Order", fitted.plot_order(show=False)
        if fitted.n_components_ == len(fitted.ch_names_):
            yield "Partial directed coherence", fitted.plot_connectivity(show=False)
        else:
            yield "Coherence", fitted.plot_connectivity("coh", show=False)
    elif isinstance(fitted, SlidingMVAR):
        yield "Synchronisation", fitted.plot_synchronization(show=False)
        if fitted.criteria_ is not None:
            yield "Order", fitted.plot_order(show=False)
    elif isinstance(fitted, SOBI | MVARICA):
        if has_positions(fitted.info):
            picks = range(min(fitted.n_components_, 20))
            yield "Components", fitted.plot_components(picks, show=False)
        if isinstance(fitted, MVARICA):
            yield from _figures(fitted.mvar_, inst)
    elif isinstance(fitted, BlindIdentification):
        yield "Singular values", fitted.plot_singular_values(show=False)
        yield "Bode diagram", fitted.plot_bode(show=False)
        yield "Impulse responses", fitted.plot_impulse_response(show=False)
        if isinstance(inst, mne.Evoked):
            yield "Prediction", fitted.plot_prediction(inst, show=False)


def add_to_report(
    report: mne.Report, fitted: Any, *, inst: Any = None, title: str | None = None
) -> mne.Report:
    """Add a fitted object, with its diagnostic figures, to a report.

    Parameters
    ----------
    report : mne.Report
        The report, which is changed in place.
    fitted : object
        Any fitted estimator of this package, or a
        :class:`StructuredNoiseCovariance`.
    inst : mne.Epochs | mne.Evoked | list of mne.Evoked | None
        Data for further figures: Epochs show a covariance's components and
        whiteness, an Evoked the predictions of :class:`BlindIdentification`, and
        any of them the fit of :class:`KalmanEMInverse`.
    title : str | None
        The title of the section. None is the name of the class.

    Returns
    -------
    report : mne.Report
        The same report.

    Examples
    --------
    >>> import mne
    >>> import mne_dynamics as md
    >>> model = md.MVAR(2).fit(md.simulation.simulate_chain(20, rng=0)[0])
    >>> report = md.add_to_report(mne.Report(), model)
    >>> report.tags
    ('dynamics',)
    """
    import matplotlib.pyplot as plt

    check_type("report", report, mne.Report, "an mne.Report")
    kinds = Estimator, StructuredNoiseCovariance
    check_type("fitted", fitted, kinds, "a fitted object of mne_dynamics")
    if not isinstance(fitted, StructuredNoiseCovariance):
        fitted._check_fitted()
    where = dict(section=title or type(fitted).__name__, tags=("dynamics",))
    figures = list(_figures(fitted, inst))
    report.add_html(fitted._repr_html_(), "Summary", **where)
    for name, figure in figures:
        report.add_figure(figure, name, **where)
        plt.close(figure)
    return report
