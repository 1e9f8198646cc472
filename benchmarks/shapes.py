"""Which test of the maps finds changes of any shape, and whether it holds its level.

python -m benchmarks.shapes [simulated] [methods] [node] [voxels] [voxel_methods] [parcels]
    [named] [null] [real_null] [every_network]

A change is found if a result with `p_study` under 0.05 touches it, in any standard contrast.
Simulated voxels are 8 mm wide. To save time, fits have few restarts and tests few resamples.
"""

from dataclasses import replace

import numpy as np

from benchmarks import accuracy, planting, studies
from benchmarks.changes import Change, Planter, planted
from benchmarks.findings import region_scores
from benchmarks.peer import dual_regression
from benchmarks.planting import DECLINE, sides, summarise
from benchmarks.studies import match, standardised
from lica_nipype.model.variances import fit_variances
from lica_nipype.model.voxel_scale import unit_of
from lica_nipype.settings import Testing
from lica_nipype.simulate import simulate
from lica_nipype.stats.design.contrasts import make_contrast
from lica_nipype.stats.design.standard import standard_contrasts
from lica_nipype.stats.models.clusters import cluster_family
from lica_nipype.stats.models.findings import findings_table
from lica_nipype.stats.models.linear import LinearModel
from lica_nipype.stats.models.places import Places

QUICK = {"formula": "group", "n_restarts": 1, "n_permutations": 299}
SIZE = {"voxel_size": 8}
THREE = {"part": 1.0, "spreading": 0.6, "joining": 0.25}
OTHERS = {"node": 0.3, "spot": 0.9, "shift": 6, "everywhere": 0.2}
IN_VOXELS = {"part": 1.0, "spreading": 1.1, "joining": 0.72}
RIVALS = "voxel", "cluster-mass", "tfce"


def in_signal(analysis):
    return analysis.fit.unmixed.mean(axis=0) * unit_of(analysis.fit.scale)


def in_components(analysis, change):
    """Where a change lies in the analysis's own components."""
    where = np.zeros(analysis.fit.active.shape, bool)
    where[match(change.usual, in_signal(analysis))[0]] = change.where
    return where


def families_by(analysis, method):
    """The analysis's families, with its maps tested by another method."""
    model, mask, families = analysis.model, analysis.mask, dict(analysis.families)
    testing = replace(analysis.settings.testing, fwe_method=method)
    for contrast in standard_contrasts(analysis.design):
        test = model.test(contrast, testing, mask.geometry)
        own, numbers, _ = cluster_family(test, model, contrast, testing, mask.geometry, mask.locate)
        rows = np.flatnonzero(own.table.p_fwe < 0.05)
        voxels = {own.names[row]: np.nonzero(numbers == row + 1)[1] for row in rows}
        families[contrast.name, "cluster"] = replace(own, voxels=voxels)
    return families


def scores(analysis, where, families=None):
    """Whether a finding touches the change, and whether a region or a cluster does not."""
    families, regions, touches = families or analysis.families, analysis.fit.regions, []
    for row in findings_table(families).query("p_study < 0.05").itertuples():
        component = analysis.model.names.index(row.name[:4])
        if row.measure == "cluster":
            touches.append(
                where[component, families[row.contrast, "cluster"].voxels[row.name]].any()
            )
        elif row.measure == "region":
            number = regions.names(analysis.model.names).index(row.name) + 1
            touches.append(where[regions.labels == number].any())
    return {"found": any(touches), "elsewhere": not all(touches)}


class Peer:
    """Dual regression on CanICA's maps of the study before anything is planted."""

    def __init__(self, arrays, n_components):
        self.maps = arrays.canica(n_components)

    def finds(self, arrays, analysis, change):
        """The difference in change alone, at a third of 5% in the place of `p_study`."""
        scans = [x / x.mean(axis=0) - 1 for x in arrays.series]
        maps = np.array([dual_regression(x / x.std(axis=0), self.maps) for x in scans], "f4")
        deviations = np.array([x.std(axis=0) for x in scans])[:, None]
        where, design = np.zeros(maps.shape[1:], bool), analysis.design
        where[match(change.usual, (maps * deviations).mean(axis=0))[0]] = change.where
        contrast, found = make_contrast(design, "c", DECLINE), {}
        for scale, own in (("z", maps), ("signal", 100 * maps * deviations)):
            variances = fit_variances(own, design.matrix, design.subjects, False)
            for method in RIVALS if scale == "z" else ["cluster-mass"]:
                test = LinearModel(own, design, variances).test(
                    contrast,
                    Testing(n_permutations=179, fwe_method=method),
                    np.ones_like(where),
                    analysis.mask.geometry,
                )
                found[f"peer, {scale}, {method}"] = test.p_fwe[where].min() <= 0.0501 / 3
        return found


def compare(title, drawn, sizes, n_components, rivals, has_peer):
    """Plant each change in each of the `drawn` studies, which come with their maps."""
    rows, peer = [], None
    for seed, arrays, maps in drawn:
        rng = np.random.default_rng(seed)
        if has_peer and (peer is None or arrays.scans[0].maps is not None):
            peer = Peer(arrays, n_components)
        for shape, size in sizes.items():
            change = getattr(Planter(arrays, maps, rng), shape)(size)
            analysis = (own := planted(arrays, change)).fit(n_components, **QUICK, random_seed=seed)
            row = {"shape": shape} | scores(analysis, where := in_components(analysis, change))
            row |= {x: scores(analysis, where, families_by(analysis, x))["found"] for x in rivals}
            rows.append(row | (peer.finds(own, analysis, change) if peer else {}))
    summarise(title, rows, ("shape",))
    summarise(f"{title}, all shapes", [row | {"shape": 0} for row in rows], ("shape",))


def simulations(first, count):
    for seed in range(first, first + count):
        study = planting.simulated(seed, **SIZE)
        yield seed, studies.denoised(study), study.population_maps


def halves(first, count):
    """Real voxels, with random groups and each run's halves in random order."""
    arrays = studies.real_voxels(True)
    before = arrays.fit(planting.REAL_NETWORKS)
    for seed in range(first, first + count):
        table = planting.shuffled(arrays.table, np.random.default_rng(seed))
        yield seed, replace(arrays, table=table), in_signal(before)[~before.artefacts]


def simulated(n_studies=100):
    compare("Simulated", simulations(9000, n_studies), THREE, 8, ["voxel"], True)


def methods(n_studies=12):
    compare("Simulated", simulations(9100, n_studies), THREE | OTHERS, 8, RIVALS, False)


def node(n_studies=120):
    """The 30% fall of `benchmarks.findings simulated`, on its seeds and at its 6 mm."""
    rows = []
    for seed in range(3000, 3000 + n_studies):
        study = planting.simulated(seed, effect=0.3)
        analysis = studies.denoised(study).fit(8, **QUICK | {"n_permutations": 1000})
        network, where = match(study.population_maps, analysis.components)[0][0], 0 * study.changed
        where[network] = study.changed[0]
        row = scores(analysis, where > 0)
        row["voxel"] = scores(analysis, where > 0, families_by(analysis, "voxel"))["found"]
        own = region_scores(analysis, network, study.changed[0], 0.3)
        rows.append(row | {f"the region's p_fwe: {name}": x for name, x in own.items()})
    summarise("A whole node falls by 30%", rows)


def voxels(n_studies=100):
    compare("Real voxels", halves(9000, n_studies), IN_VOXELS, 14, ["voxel"], True)


def voxel_methods(n_studies=20):
    compare("Real voxels", halves(9100, n_studies), IN_VOXELS | {"node": 0.5}, 14, RIVALS, False)


def parcels(n_studies=100, fall=0.35):
    """In ds000220, a place as large as the median region fades."""
    rows, before = [], planting.real_fit()
    regions, maps = before.fit.regions, in_signal(before)
    for seed in range(9000, 9000 + n_studies):
        rng = np.random.default_rng(seed)
        arrays = replace(planting.real(), table=planting.shuffled(planting.real().table, rng))
        planter = Planter(arrays, maps, rng)
        change = planter.place(fall, int(np.median(regions.sizes)))
        analysis = planted(arrays, change).fit(len(maps), **QUICK, random_seed=seed)
        labels = regions.labels[planter.network][change.gain[planter.network] < 0]
        where, families = in_components(analysis, change), analysis.families
        rows.append(scores(analysis, where))
        without = {key: x for key, x in families.items() if key[1] != "cluster"}
        rows[-1]["by regions alone"] = scores(analysis, where, without)["found"]
        rows[-1]["share in one region"] = np.bincount(labels, minlength=2)[1:].max() / len(labels)
    summarise(f"ds000220, a fall of {fall:.0%}", rows)


def named(n_studies=100, size=0.12):
    """A place joins a network. Both are named beforehand, the place as the change's upper half."""
    rows = []
    for seed, arrays, maps in simulations(9200, n_studies):
        planter = Planter(arrays, maps, np.random.default_rng(seed))
        change = planter.joining(size)
        analysis = planted(arrays, change).fit(8, **QUICK, random_seed=seed)
        network = match(maps, in_signal(analysis))[0][planter.network] + 1
        inside = change.added[planter.network] > change.added.max() / 2
        members = np.array([np.zeros(inside.sum(), int), np.flatnonzero(inside)])
        places, row = Places(["place"], members, np.ones(inside.sum()), inside), {}
        for option in ("rois", "test_region"):
            own = analysis.under(arrays.table, test_components=network, **{option: "place.nii"})
            row[option] = (
                findings_table(replace(own, places=places).families).p_study < 0.05
            ).any()
        rows.append(row)
    summarise(f"A named place joins by {size:.0%}", rows)


def _false(analysis):
    found = findings_table(analysis.families)
    clusters = found.query("measure == 'cluster'")
    return {
        "a finding": (found.p_study < 0.05).any(),
        "in the maps": (clusters.p_study < 0.05).any(),
        "the maps' p_fwe in a contrast": clusters.contrast.nunique() / 5,
    }


def null(n_pools=10, n_drawn=20):
    """Studies of 24 are drawn from pools of 72. The second visit is shorter or noisier in turn."""
    rows, size = [], SIZE | {"n_subjects": 72}
    for seed in range(9300, 9300 + n_pools):
        rng, even = np.random.default_rng(seed), studies.denoised(planting.simulated(seed, **size))
        how = {"poor_length": 0.5} if seed % 2 else {"poor_noise": 1.5}
        poor, visit = planting.simulated(seed, poor_visit=2, **size | how), sides(even.table)[0]
        uneven = even.mixed(studies.denoised(poor, visit, min_time=0), visit)
        analysis = even.only(np.arange(48)).fit(8, n_restarts=1)
        for number in range(n_drawn):
            table = planting.shuffled(even.table[:48], rng)
            rows.append(
                {"scans": "even"} | _false(analysis.under(table, **QUICK, random_seed=number))
            )
            chosen = rng.choice(even.table.participant_id.unique(), 24, replace=False)
            own = uneven.only(even.table.participant_id.isin(chosen).to_numpy())
            own = replace(own, table=studies.relabelled(own.table, rng))
            rows.append({"scans": "uneven"} | _false(own.fit(8, **QUICK, random_seed=number)))
    summarise("Simulated, nothing planted", rows, ("scans",))


def real_null(n_studies=200):
    """Real voxels. An uneven second visit is a third shorter or noisier, in turn."""
    rows, rng = [], np.random.default_rng(0)
    even = studies.real_voxels(True).fit(planting.REAL_NETWORKS)

    def shorter(series):
        start = rng.integers(2) * (lost := len(series) // 3)
        return series[start : start + len(series) - lost]

    def noisier(series):
        return series + 0.5 * series.std(axis=0) * rng.standard_normal(series.shape, "f4")

    for seed, arrays, _ in halves(9300, n_studies):
        rows.append({"scans": "even"} | _false(even.under(arrays.table, **QUICK, random_seed=seed)))
        own = arrays.changed(shorter if seed % 2 else noisier, sides(arrays.table)[0])
        rows.append({"scans": "uneven"} | _false(own.fit(14, **QUICK, random_seed=seed)))
    summarise("Real voxels, nothing planted", rows, ("scans",))


def every_network(n_studies=20):
    """The first node of every network falls by 30% over three visits. All tests are Welch's."""
    rows = []
    for seed in range(9400, 9400 + n_studies):
        study = simulate(seed=seed, effect=0, **SIZE)
        maps, table, nodes = study.population_maps, study.table, study.make_scan.expected_nodes
        change = Change(-0.3 * nodes[:, 0] / maps * (study.nodes <= 1), 0 * maps, maps)
        doses = (table.group == "patient") * (table.session_id.str[4:].astype(int) - 1) / 2
        arrays = planted(studies.denoised(study), change, doses)
        fit, (population, theirs) = arrays.fit(8, **QUICK).fit, arrays.peer(8, seed)
        ours = fit.unmixed[:, match(maps, fit.population.maps)[0]]
        order, pairs = (
            match(maps, fit.population.maps)[0],
            zip(arrays.time_courses, arrays.series, strict=True),
        )
        for name, own in {
            "lica-nipype": ours,
            "without the correction for noise": standardised(ours),
            "--map-scale signal": ours * fit.signal_scales[:, order, None],
            "peer": theirs[:, match(maps, population)[0]],
            "true time courses": np.array([np.linalg.pinv(x) @ (y / y.mean(0)) for x, y in pairs]),
        }.items():
            passes = accuracy.welch(own, table)[0] < 0.05
            row = {
                "power": passes[study.nodes == 1].mean(),
                "untouched": passes[study.nodes > 1].mean(),
            }
            rows.append({"maps": name} | row)
    summarise("A node of every network falls", rows, ("maps",))


if __name__ == "__main__":
    parts = simulated, methods, node, voxels, voxel_methods, parcels, named, null, real_null
    studies.run_parts(*parts, every_network)
