"""An analysis's findings, each with a verdict."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lica_nipype.analysis.contrasts import ContrastResult
from lica_nipype.analysis.values import cluster_means
from lica_nipype.arrays import FloatArray, IntArray
from lica_nipype.images.grid import Mask
from lica_nipype.inputs.ledger.accounts import visit_of
from lica_nipype.inputs.maps.visit_images import Files, means_in
from lica_nipype.labels import networks_in
from lica_nipype.settings import Testing
from lica_nipype.stats.checks.bounds import Bounds
from lica_nipype.stats.checks.concerns import Concern
from lica_nipype.stats.checks.dropout import Attendance
from lica_nipype.stats.checks.quality import error_variances
from lica_nipype.stats.checks.verdicts import MOTION, VOLUMES, Checks, Images
from lica_nipype.stats.design.contrasts import Contrast
from lica_nipype.stats.design.matrix import Design
from lica_nipype.stats.measures import ROIS, of_networks
from lica_nipype.stats.models.families import Family
from lica_nipype.stats.models.findings import findings_table
from lica_nipype.stats.models.group import GroupModel

Families = Mapping[tuple[str, str], Family]


def visit_quality(
    runs: Sequence[Mapping[str, Any]], visits: Sequence[Mapping[str, Any]], design: Design
) -> dict[str, FloatArray]:
    """Return each modelled visit's mean motion and its number of usable volumes.

    `runs` are the rows of the QC table, and `visits` those that were fitted.
    """
    volumes = Counter[tuple[str, str | None]]()
    for run in (run for run in runs if run["included"]):
        volumes[visit_of(run)] += run["n_volumes"] - run["n_dummy"] - run["n_censored"]
    modelled = [visits[row] for row in design.rows]
    return {
        MOTION: np.array([visit["mean_fd"] for visit in modelled], float),
        VOLUMES: np.array([volumes[x["subject"], x["session"]] for x in modelled], float),
    }


def families_of(model: GroupModel, result: ContrastResult) -> dict[tuple[str, str], Family]:
    """Return a new result's tests by contrast and measure, with the values that verdicts need."""
    clusters, means = result._families["cluster"], cluster_means(model, result)
    numbers = result._values("cluster_map")
    rows = zip(clusters.names, clusters.table["component"], clusters.table["cluster"], strict=True)
    voxels = {
        name: np.flatnonzero(numbers[model.names.index(component)] == number)
        for name, component, number in rows
        if name in means
    }
    own = {**result._families, "cluster": replace(clusters, significant=means, voxels=voxels)}
    return {(result.name, measure): family for measure, family in own.items()}


def checks_of(
    model: GroupModel,
    testing: Testing,
    visits: Sequence[Mapping[str, Any]],
    quality: Mapping[str, FloatArray],
    came: Attendance | None = None,
) -> Checks:
    """Return what judges this model's findings."""
    tested = of_networks(model, replace(testing, test_components=())).items()
    controls = {kind.name: np.column_stack([*own.values()]) for kind, own in tested if len(own) > 1}
    return Checks(model.design, quality, Bounds(error_variances(model, visits), controls), came)


def image_means(
    model: GroupModel, mask: Mask, families: Families, images: Mapping[str, Files]
) -> Images:
    """Return the images' means where each significant result lies, and over each of its networks.

    Maps are relative, so a loss anywhere in a network can move the rest of it.
    """
    regions, places = model.fit.regions, dict[str, IntArray]()
    named: dict[str, dict[str, str]] = {}
    for (_, kind), family in families.items() if images else ():
        for name in family.significant:
            named[name] = own = {}
            if name in family.voxels:
                own["there"], places[name] = name, family.voxels[name]
            elif kind == ROIS.name:
                own["there"], places[name] = name, model.places.voxels(name)
            elif regions and name in (listed := regions.names(model.names)):
                own["there"] = name
                places[name] = np.nonzero(regions.labels == listed.index(name) + 1)[1]
            for network in networks_in(name):
                own[f"in {network}"] = network
                places[network] = np.flatnonzero(model.fit.active[model.names.index(network)])
    means = {
        column: dict(zip(places, means_in(files, mask, [*places.values()]).T, strict=True))
        for column, files in (images.items() if places else ())
    }
    return {
        name: {
            column: {words: own[key] for words, key in keys.items()}
            for column, own in means.items()
        }
        for name, keys in named.items()
    }


def judged_findings(
    families: Families,
    contrasts: Sequence[Contrast],
    checks: Checks,
    concerns: Sequence[Concern],
    images: Images | None = None,
) -> pd.DataFrame:
    """Return the findings of all `families`, with the columns `robust` and `caveat`."""
    findings, by_name = findings_table(families), {x.name: x for x in contrasts}
    verdicts = {}
    for (contrast, kind), family in families.items():
        bearing = [concern for concern in concerns if concern.could_explain(contrast, kind)]
        own = family.significant
        verdicts[contrast, kind] = checks.judge(own, by_name[contrast], bearing, kind, images)
    rows = findings[["contrast", "measure", "name"]].itertuples(index=False)
    found = [verdicts[contrast, measure][name] for contrast, measure, name in rows]
    return findings.assign(
        robust=["true" if each.robust else "false" for each in found],
        caveat=[each.caveat for each in found],
    )
