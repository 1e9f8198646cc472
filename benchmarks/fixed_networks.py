"""Fixed networks, templates, personal maps and change in one person.

python -m benchmarks.fixed_networks [PART ...]
"""

from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.affines import voxel_sizes
from nilearn.image import resample_img, smooth_img

from benchmarks import planting, studies
from benchmarks.peer import dual_regression
from benchmarks.planting import CHANGE, summarise
from benchmarks.studies import mean_correlation, standardised
from lica_nipype.images.grid import VolumeGrid
from lica_nipype.inputs.maps.networks import Template
from lica_nipype.model.projection import FixedNetworks
from lica_nipype.model.subjects import Subjects
from lica_nipype.model.voxel_scale import unit_of
from lica_nipype.settings import Testing
from lica_nipype.stages.units import percent_per_frame
from lica_nipype.stats.measures.individuals import individual_changes

COARSE = {"voxel_size": 10}
KINDS = "region", "strength", "connectivity"


def project(arrays, source, leave_out=True):
    """The analysis of all scans on the networks of `source`, and their shrunk maps."""
    fit, size, found = source.fit, source.settings.fitting.stored_dimensions, []
    networks = FixedNetworks.of(fit, source.details.subjects, source.mask.geometry)
    visits = [scan.reduced(source.settings) for scan in arrays.scans]
    for rows in Subjects(arrays.table.participant_id).scans:
        scans = [networks.whitened(visits[row].read(size, source.mask), size) for row in rows]
        known = {networks.recognise(scan) for scan in scans if leave_out} - {None}
        found += map(networks.without(known, fit.unmixed).project, scans)
    per_frame = percent_per_frame([visit.record for visit in visits])
    fit = networks.gathered(fit, found, np.array([x.unmixed for x in found]), per_frame)
    analysis = replace(source, visits=visits, fit=fit).under(arrays.table, networks="projected")
    return analysis, np.array([networks.shrunk(x)[0] for x in found])


def accuracy(n_studies=3):
    def one(seed):
        study = planting.simulated(seed)
        arrays = studies.denoised(study)

        def score(maps):
            order, signs, _ = studies.match(study.population_maps, maps.mean(axis=0))
            return mean_correlation(arrays.maps[24:], maps[-24:, order] * signs[:, None])

        projected, shrunk = project(arrays, arrays.only(slice(24)).fit(8))
        row = {"projected, unshrunk": score(projected.fit.unmixed), "projected": score(shrunk)}
        for name, rows in (("refit of 12", slice(24, 48)), ("refit of 24", slice(48))):
            own = arrays.only(rows).fit(8)
            row |= {f"{name}, unshrunk": score(own.fit.unmixed), name: score(own.visit_maps)}
        return row

    summarise("Visit maps of 12 new people against the truth", map(one, range(n_studies)))


def _rejections(arrays, q):
    source = arrays.only((arrays.table.session_id == "ses-1").to_numpy()).fit(q)
    for leave_out in (True, False):
        yield {"left out": leave_out} | project(arrays, source, leave_out)[0].rejections(CHANGE)


def null(n_studies=20):
    made = (studies.denoised(planting.simulated(x, **COARSE)) for x in range(n_studies))
    rows = (row for arrays in made for row in _rejections(arrays, 8))
    summarise("Change, when only the first wave defined the networks", rows, ["left out"])


def real_null(n_studies=20):
    real, rng = planting.real(), np.random.default_rng(0)
    made = (replace(real, table=planting.shuffled(real.table, rng)) for _ in range(n_studies))
    rows = (row for arrays in made for row in _rejections(arrays, planting.REAL_NETWORKS))
    summarise("The same on ds000220", rows, ["left out"])


def as_template(image):
    data = image.get_fdata(dtype=np.float32)
    maps = data.reshape(-1, data.shape[3], order="F").T
    return Template(Path("maps.nii"), VolumeGrid(data.shape[:3], image.affine), maps)


def blobs(study, count, rng):
    """Maps that nobody has: each is three nodes at random places."""
    places = np.argwhere(study.mask) * voxel_sizes(study.affine)
    centres = places[rng.integers(len(places), size=(count, 3, 1))]
    return np.exp(-np.square(places - centres).sum(axis=-1) / (2 * 15**2)).sum(axis=1)


def templates(n_studies=10):
    def one(seed):
        study, rng = planting.simulated(seed, n_subjects=12), np.random.default_rng(seed)
        arrays, truth = studies.denoised(study), study.population_maps[rng.permutation(8)]
        for n_absent in (1, 45) if seed < 3 else (1,):
            data = np.zeros((*study.mask.shape, 8 + n_absent), np.float32)
            data[study.mask] = np.vstack([truth, blobs(study, n_absent, rng)]).T
            image = smooth_img(nib.Nifti1Image(data, study.affine), 12)
            image = resample_img(image, np.diag([-7.0, 7, 7]), interpolation="linear")
            fit = arrays.fit(8 + n_absent, as_template(image)).fit
            r = np.vecdot(standardised(fit.population.maps[:8]), standardised(truth))
            yield {"maps": 8 + n_absent, "worst r": r.min(), "under 0.93": r.min() < 0.93} | {
                "true present": fit.present[:8].mean(),
                "false present": fit.present[8:].mean(),
            }

    summarise("Blurred templates", (x for seed in range(n_studies) for x in one(seed)), ["maps"])


def smith():
    template = as_template(nib.load(next((studies.REAL_DATA / "smith2009").glob("*.nii*"))))
    analysis = planting.real().fit(10, template)
    r = standardised(analysis.components) @ standardised(template.on(analysis.mask)[0]).T
    print("r", analysis.fit.template_r.round(2), "best", r.argmax(axis=1) + 1)
    print("present", analysis.fit.present)


def agreement(n_splits=4):
    arrays, rng = planting.real(), np.random.default_rng(0)

    def score(maps):
        deviations = standardised(maps - maps.mean(axis=0))
        return np.vecdot(deviations[::2], deviations[1::2]).mean()

    def one(defining, rows):
        source = arrays.only(defining).fit(planting.REAL_NETWORKS)
        projected, shrunk = project(arrays, source)
        maps = source.components * unit_of(source.fit.scale)
        peer = np.array(
            [dual_regression(x - x.mean(axis=0), maps) for x in arrays.only(rows).series]
        )
        found = {"personal": shrunk[rows], "unshrunk": projected.fit.unmixed[rows], "peer": peer}
        return {"people": len(rows) // 2} | {name: score(maps) for name, maps in found.items()}

    halves = (np.repeat(rng.permutation(24) < 12, 2) for _ in range(n_splits))
    rows = [one(np.flatnonzero(x), np.flatnonzero(~x)) for x in halves]
    summarise("Agreement of two visits", [*rows, one(np.arange(48), np.arange(48))], ["people"])


def _flagged(analysis, is_reference):
    """The changes of networks in single people."""
    model, dimensions = analysis.model, [len(x.record.eigenvalues) for x in analysis.visits]
    table = individual_changes(model, is_reference, np.array(dimensions), Testing())
    return table[~model.hold_artefacts(table.name.tolist(), Testing())]


def individuals(n_studies=5):
    def one(seed):
        options = {"group_sizes": (20, 20)}
        arrays = studies.denoised(planting.simulated(seed, **options))
        is_reference, others = ~planting.sides(arrays.table)[1], arrays.table.participant_id[40::2]
        changes = {"none": {}, "half length": {"poor_visit": 2, "poor_length": 0.5}}
        source = arrays.only(slice(40)).fit(8)
        for name, change in (changes | {"90% of a node": {"effect": 0.9}}).items():
            study, planted = planting.planted(arrays, seed, **options, **change)
            table = _flagged(project(planted, source)[0], is_reference)
            table = table[table.p_fwe < 0.05]
            network = studies.match(study.population_maps, source.components)[0][0]
            is_hit = table.name.str.startswith(f"IC{network + 1:02}_R") & (table.z < 0)
            yield {
                "change": name,
                "any": others.isin(table.participant_id).mean(),
                "reference": arrays.table.participant_id[:40:2].isin(table.participant_id).mean(),
                "the node": others.isin(table.participant_id[is_hit]).mean(),
            } | {x: others.isin(table.participant_id[table.measure == x]).mean() for x in KINDS}

    rows = (row for seed in range(n_studies) for row in one(seed))
    summarise("People with a p_fwe under 0.05", rows, ["change"])


def real_individuals():
    table = _flagged(planting.real_fit(), np.ones(48, bool))
    print(
        "People with a p_fwe under 0.05, of 24:",
        table.query("p_fwe < 0.05").participant_id.nunique(),
    )
    print((table.p < 0.05).groupby(table.measure).mean())


if __name__ == "__main__":
    studies.run_parts(
        accuracy, null, real_null, templates, smith, agreement, individuals, real_individuals
    )
