"""Patches against dense formulas and planted changes, and their error rate."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, stats

from benchmarks.designs import cohort, design_of
from benchmarks.planting import DECLINE
from lica_nipype.errors import InputError
from lica_nipype.model.geometry import Geometry
from lica_nipype.model.patches import patches_of
from lica_nipype.model.variances import Variances
from lica_nipype.settings import Testing as Options
from lica_nipype.stats.design.contrasts import make_contrast
from lica_nipype.stats.design.standard import omnibus_contrasts, standard_contrasts
from lica_nipype.stats.models.linear import LinearModel

MASK = np.ones((16, 9, 3), bool)
GEOMETRY = Geometry.of_volume(MASK, np.full(3, 8.0))
EVERYWHERE = np.ones((1, MASK.size), bool)


def blob(x, sigma=13):
    return np.exp(-0.5 * (np.linalg.norm(GEOMETRY.places - [x, 32, 8], axis=1) / sigma) ** 2)


def study(n_patients=12, n_controls=12, n_visits=2):
    table = cohort(np.random.default_rng(0), [1] * (n_patients + n_controls), n_visits, 0)
    table["group"] = np.where(table.family < n_patients, "patient", "control")
    return table, ((table.group == "patient") & (table.visit == 1)).to_numpy()[:, None]


def noise(rng, n_scans):
    return rng.normal(size=(n_scans, MASK.size))


def tested(values, design, contrast=DECLINE, region=EVERYWHERE, to_signal=None, **options):
    maps, variances = values[:, None].astype("f4"), Variances(np.ones(1), np.ones(1))
    contrast = make_contrast(design, "c", contrast) if isinstance(contrast, str) else contrast
    settings = Options(**{"n_permutations": 99} | options)
    return LinearModel(maps, design, variances, to_signal).test(
        contrast, settings, region, GEOMETRY
    )


tested.__test__ = False


def test_a_patch_is_a_gaussian_that_does_not_cross_a_gap():
    mask = np.ones((64, 24, 24), bool)
    mask[20] = False
    geometry = Geometry.of_volume(mask, np.full(3, 2.0))
    patches = patches_of(geometry)
    assert np.bincount(patches.cells).max() == 4**3
    for nearest, fwhm in zip(patches.nearest[1:], (16, 32), strict=True):
        voxel = np.linalg.norm(geometry.places - [52, 20, 20], axis=1).argmin()
        weights = patches.weights[[nearest[patches.cells[voxel]]]].toarray()[0, patches.cells]
        centre = geometry.places[weights == 1].mean(axis=0)
        middles = geometry.places // 8 * 8 + 3
        exact = 0.5 ** (2 * np.linalg.norm(middles - centre, axis=1) / fwhm) ** 2
        is_near = geometry.places[:, 0] > 48
        assert not weights[geometry.places[:, 0] < 40].any()
        assert np.corrcoef(weights[is_near], exact[is_near])[0, 1] > 0.95


def test_with_its_own_variance_a_cells_statistic_is_welchs_t(monkeypatch):
    monkeypatch.setattr("lica_nipype.stats.resampling.patch_tests.OWN_SHARE", 1.0)
    table, _ = study()
    values = noise(np.random.default_rng(0), len(table))
    one = (np.arange(MASK.size) == 200)[None]
    changes = np.diff(values[:, 200].reshape(24, 2))[:, 0]
    score = stats.ttest_ind(changes[:12], changes[12:], equal_var=False).statistic
    found = tested(values, design_of(table, formula="group"), region=one)
    assert_allclose(found.resampled[one], abs(score), atol=1e-3)
    assert not found.resampled[~one].any()


def test_patches_find_a_broad_change_that_voxels_miss_and_say_where():
    table, is_late = study()
    values = noise(np.random.default_rng(0), len(table)) - 1.3 * is_late * blob(32)
    design = design_of(table, formula="group")
    patches, voxels = tested(values, design), tested(values, design, fwe_method="voxel")
    assert voxels.p_fwe.min() > 0.05 and (patches.z == voxels.z).all()
    found = patches.p_fwe[0] < 0.05
    assert found[blob(32).argmax()] and blob(32)[found].mean() > 0.25
    assert (patches.cluster_z[0, found] < 0).all()


def test_a_large_study_is_worked_through_in_blocks_with_the_same_result(monkeypatch):
    table, is_late = study()
    values = noise(np.random.default_rng(0), len(table)) - is_late * blob(32)
    whole = tested(values, design := design_of(table, formula="group"))
    monkeypatch.setattr("lica_nipype.stats.resampling.patch_tests._VALUES_AT_ONCE", 5000)
    in_blocks = tested(values, design)
    assert_allclose(in_blocks.resampled, whole.resampled, atol=1e-3)
    assert_allclose(in_blocks.maxima, whole.maxima, atol=1e-3)


def test_a_rise_that_only_mirrors_a_fall_is_not_reported():
    table, is_late = study()
    signal = 20 * (blob(24) * (1 - 0.6 * is_late) + blob(96))
    sizes = np.linalg.norm(signal, axis=1, keepdims=True)
    values = signal / sizes * sizes.mean() + noise(np.random.default_rng(0), len(table))
    design, peaks = design_of(table, formula="group"), [blob(x).argmax() for x in (24, 96)]
    assert (tested(values, design).p_fwe[0, peaks] < 0.05).tolist() == [True, True]
    assert (tested(values, design, to_signal=sizes).p_fwe[0, peaks] < 0.05).tolist() == [
        True,
        False,
    ]


@pytest.mark.parametrize("case", ["even", "few and variable", "sites", "omnibus"])
def test_the_family_wise_error_holds_in_smooth_uneven_heavy_tailed_noise(case):
    sizes = {"few and variable": (6, 30), "sites": (18, 18), "omnibus": (10, 10, 3)}.get(case, ())
    table, rng = study(*sizes)[0], np.random.default_rng(1)
    table["site"] = "s" + (table.family % 12).astype(str)
    design = design_of(table, formula="group + site" if case == "sites" else "group")
    contrast = omnibus_contrasts(design)[1] if case == "omnibus" else DECLINE
    spread = np.where(table.group == "patient", 2 if case == "few and variable" else 1, 1)[:, None]
    p = []
    for seed in range(100):
        values = rng.standard_t(4, (len(table), *MASK.shape))
        values = ndimage.gaussian_filter(values, (0, 0.7, 0.7, 0.7)).reshape(len(table), -1)
        p.append(
            tested(values * spread * (1 + blob(60)), design, contrast, random_seed=seed).p_fwe.min()
        )
    assert np.mean(np.array(p) <= 0.05) <= 0.1 and 0.1 < np.mean(np.array(p) <= 0.25) < 0.36


def test_levels_give_the_order_of_groups_and_the_reference():
    table = study()[0]
    table["group"] = np.array(["AD", "CN", "late MCI"])[table.family % 3]
    design = design_of(table, formula="C(group, levels=[cn, absent, 'late MCI', AD]) * age")
    assert design.groups.levels == ("CN", "late MCI", "AD")
    assert [x.name for x in standard_contrasts(design)][:3:2] == ["lateMCIVsCNAt1", "ADVsCNAt1"]
    for written, cause in (
        ("levels=[CN, AD]", "repeats these levels of group: late MCI"),
        ("levels=[CN, CN, AD, late MCI]", "levels of group: CN"),
        ("levels=[CN, MCI, AD]", "levels of group: late MCI"),
        ("ref=AD, levels=[CN, late MCI, AD]", "two reference levels"),
        ("levels=[CN, AD", "expected ']'"),
    ):
        with pytest.raises(InputError, match=cause):
            design_of(table, formula=f"C(group, {written})")
