"""The table that describes each component: its size, its name, and whether it is an artefact."""

from typing import Any

import numpy as np
import pandas as pd

from lica_nipype.images.naming import Naming
from lica_nipype.model.artefacts import MEASURES
from lica_nipype.settings import Testing
from lica_nipype.stats.models.group import GroupModel
from lica_nipype.store.names import Names
from lica_nipype.store.writing import write_table

_MEANINGS = {
    "name": "The known network that the component resembles. An artefact has none.",
    "artefact": "Whether the component is an artefact, which is tested but cannot be a finding.",
    "artefact_reason": "Why it is one. The columns after this hold the numbers behind the reason.",
    **MEASURES,
}


def write_metrics(names: Names, model: GroupModel, naming: Naming, testing: Testing) -> None:
    """Write `_metrics.tsv`."""
    fit, population = model.fit, model.population
    centred = population.maps - population.maps.mean(axis=1, keepdims=True)
    unit = centred / np.maximum(centred.std(axis=1, keepdims=True), 1e-30)
    squared = unit * unit
    metrics: dict[str, Any] = {
        "component": model.names,
        "explained_variance": fit.explained_variance,
        "stability": fit.stability,
        "mean_fit": fit.scan_fits.mean(axis=0),
        "subject_variance": population.variances.subject,
        "scan_variance": population.variances.scan,
        "active_share": (population.active_probability > 0.5).mean(axis=1),
        "skewness": (squared * unit).mean(axis=1),
        "kurtosis": (squared * squared).mean(axis=1) - 3,
        "mean_amplitude": fit.amplitudes.mean(axis=0),
    }
    if fit.present is not None:
        metrics |= {"template_r": fit.template_r, "present": np.where(fit.present, "true", "false")}
    marks, judged = model.artefacts(testing), fit.artefacts
    metrics |= {
        "name": naming.without(marks).names,
        "artefact": np.where(marks, "true", "false"),
        "artefact_reason": judged
        and [str(x) if own else None for x, own in zip(judged.reasons, marks, strict=True)],
        **(judged.measures if judged else dict.fromkeys(MEASURES)),
    }
    meanings = {name: {"Description": text} for name, text in _MEANINGS.items()}
    write_table(
        names.group("metrics"), pd.DataFrame(metrics), "A row for each component.", **meanings
    )
