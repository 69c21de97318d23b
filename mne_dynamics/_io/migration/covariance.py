"""Version 1 of StructuredNoiseCovariance."""

import mne

from ..encoding import Record, as_mne_dict
from .fields import take


def covariance(old: Record) -> Record:
    """Migrate a StructuredNoiseCovariance."""
    structure = old["_structure"]
    model, settings = structure["model"], structure["settings"]
    return (
        take(
            structure,
            "scales centered sfreq window",
            channels="names",
            spatial_covariance="marginal",
            compensation_grade="compensation",
        )
        | take(model, "unmixing groups log_volume", patterns="mixing")
        | dict(
            covariance=as_mne_dict(mne.Covariance, old["__items__"]),
            settings=take(settings, "model temporal shrinkage grouping n_components"),
            selection=settings["selection"],
            temporal=[take(each, "reflections matrix") for each in model["temporal"]],
        )
    )
