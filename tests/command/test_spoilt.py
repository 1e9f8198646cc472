"""Whole studies in which some scans are spoilt."""

import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from benchmarks import scanner, spoilt, studies
from lica_nipype.images.grid import Mask
from lica_nipype.simulate import simulate
from tests.command.pipelines import run_plainly, scans_table, written
from tests.command.studies import POPULATION, edit_image


@pytest.fixture(scope="module")
def arrays():
    return studies.denoised(simulate(n_subjects=8, n_networks=4, voxel_size=12, dropout=0))


def said(arrays, q=4):
    return " ".join(spoilt.analysed(arrays, q, n_permutations=0)[0])


def with_masks(arrays, where, move):
    """Apply `move` to the volumes and masks of some scans. It gives NaN outside the new mask."""

    def moved(scan):
        sources = np.full(arrays.mask.shape, np.nan)
        sources[arrays.mask] = np.arange(arrays.mask.sum())
        inside = np.isfinite(sources := move(sources).ravel())
        series, grid = scan.run.series[:, sources[inside].astype(int)], scan.run.mask.grid
        return replace(scan, run=replace(scan.run, series=series, mask=Mask(grid, inside)))

    return replace(
        arrays, scans=[moved(x) if y else x for x, y in zip(arrays.scans, where, strict=True)]
    )


@pytest.mark.parametrize("has_mean", [True, False])
def test_no_spoiling_gives_a_robust_finding_without_its_cause_being_named(has_mean):
    arrays = spoilt.null_study(1, has_mean)
    assert said(arrays, 3) == ""
    trials = list(spoilt.spoilt_trials(arrays, np.random.default_rng([1, has_mean])))
    assert not any(trial["one that is not named"] for trial in trials)
    assert sum(trial["named"] for trial in trials) >= 3


def test_the_papers_simulation_loses_no_volume_and_draws_no_warning():
    arrays = studies.denoised(simulate("study1", n_subjects=4))
    assert spoilt.analysed(arrays, 3, n_permutations=0) == ([], set(), 0)


def test_a_mirrored_visit_is_named(arrays):
    warned = said(with_masks(arrays, arrays.table.session_id == "ses-2", lambda x: x[::-1]))
    assert "mirrored left to right: " + ", ".join(f"sub-0{n} ses-2" for n in range(1, 9)) in warned


def test_two_scans_that_were_swapped_are_named_with_their_owners(arrays):
    runs = [scan.run for scan in arrays.scans]
    scans = list(arrays.scans)
    for a, b in ((2, 5), (5, 2)):
        scans[a] = replace(scans[a], run=replace(runs[b], name=runs[a].name))
    warned = said(replace(arrays, scans=scans))
    assert "sub-01 ses-3 (more like sub-02" in warned and "sub-02 ses-3 (more like sub-01" in warned


def test_the_people_who_cost_the_mask_much_are_named(arrays):
    def lesion(sources):
        sources[3:8, 7:13, 6:11] = np.nan
        return sources

    warned = said(with_masks(arrays, arrays.table.participant_id == "sub-06", lesion))
    share = arrays.mask[3:8, 7:13, 6:11].sum() / arrays.mask.sum()
    assert f"lost {share:.0%} of the brain" in warned and "scans of sub-06. " in warned


def test_real_anatomy_shows_a_stranger_a_mirror_and_a_distortion(real_data):
    arrays = studies.real_voxels(is_halved=True).only(slice(20))
    is_second = arrays.table.session_id == "ses-2"
    changes = scanner.scanner_changes(arrays, np.random.default_rng(0))
    assert "anatomy lies" not in said(arrays.changed(changes["a coil field of 25%"], is_second))
    arrays = arrays.changed(changes["a distortion with an SD of 2 mm"], is_second)
    stranger, own = studies.real_voxels(is_halved=True).scans[-1].run, arrays.scans[0]
    arrays.scans[0] = replace(own, run=replace(stranger, name=own.run.name))
    warned = said(with_masks(arrays, np.arange(20) == 7, lambda x: x[::-1]))
    assert "At ses-2, people's anatomy lies about" in warned
    assert "mirrored left to right: sub-04 ses-1, sub-04 ses-2. " in warned
    assert "would be: sub-01 ses-1, sub-01 ses-2. " in warned


def test_what_is_mended_is_in_the_ledger_and_raw_sidecars_are_compared(study):
    def spoil(data, _):
        data[:, :, 7, 50] *= 0.5
        data[6, 7, 6, ::2] *= -1

    edit_image(study.bold(), spoil)
    for path in study.data.glob("sub-*/ses-*/func/*_bold.nii.gz"):
        coil = "Head_64" if "ses-3" in path.name else "Head_12"
        sidecar = path.with_name(path.name.replace(".nii.gz", ".json"))
        sidecar.write_text(json.dumps({"ReceiveCoilName": coil}))
    assert "ReceiveCoilName is Head_12" in study.run()
    ledger, qc = (
        study.table("*_ledger.tsv").query("kind == 'part of a run'"),
        study.table("*_qc.tsv"),
    )
    assert ledger.item.tolist() == [f"{study.bold().name}: 1 {x}" for x in ("volume", "voxel")]
    assert qc.n_bad_volumes.sum() == qc.n_wild_voxels.sum() == qc.n_wild_voxels[0] == 1


def test_a_run_without_a_mask_is_reduced_inside_the_studys(study):
    mask = study.inputs("_mask.nii.gz")[0]
    inside, rng = nib.load(mask).get_fdata() > 0, np.random.default_rng(0)

    def as_scores(data, image):
        data = np.where(inside[..., None], data, rng.normal(size=data.shape))[..., 2:]
        scores = (data - data.mean(axis=-1, keepdims=True)) / data.std(axis=-1, keepdims=True)
        return nib.Nifti1Image(scores.astype(np.float32), image.affine)

    for bold in study.inputs("_bold.nii.gz"):
        edit_image(bold, as_scores)
    table = scans_table(study, is_renamed=False)
    options = "--scans", written(study, table), "--covariates", study.data / "participants.tsv"
    assert "no brain stands out" in run_plainly(study, *options)
    assert "no brain stands out" not in run_plainly(study, *options, "--mask", mask)
    given = study.values(POPULATION)
    written(study, table.assign(mask=mask))
    run_plainly(study, *options)
    np.testing.assert_allclose(given, study.values(POPULATION), atol=1e-4)
