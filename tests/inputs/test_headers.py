"""Headers with other units, other dimensions, or forms that contradict each other."""

import nibabel as nib
import numpy as np
import pytest

from lica_nipype.errors import InputError
from lica_nipype.images.reading import ImageFile
from lica_nipype.inputs.scans.runs import UNTOUCHED, RunFiles, plan_run

AFFINE = np.array([[3.0, 0, 0, -9], [0, 3, 0, -12], [0, 0, 4, -8], [0, 0, 0, 1]])
DATA = np.random.default_rng(0).normal(size=(6, 8, 4, 5)).astype(np.float32)


def opened(folder, data=DATA, sform=AFFINE, qform=None, codes=(4, 4), unit="mm"):
    image = nib.Nifti1Image(data, None)
    image.set_qform(sform if qform is None else qform, codes[1])
    image.set_sform(sform, codes[0])
    image.header.set_xyzt_units(unit, "sec")
    image.to_filename(folder / "sub-1_bold.nii")
    return ImageFile.open(folder / "sub-1_bold.nii")


@pytest.mark.parametrize(("unit", "factor"), [("meter", 1e-3), ("micron", 1e3), ("unknown", 1)])
def test_lengths_become_millimetres(tmp_path, unit, factor):
    image = opened(tmp_path, sform=np.diag([factor] * 3 + [1]) @ AFFINE, unit=unit)
    np.testing.assert_allclose(image.grid.affine, AFFINE, rtol=1e-6)
    assert not image.doubts


@pytest.mark.parametrize("unit", ["meter", "micron"])
def test_a_unit_that_cannot_be_meant_is_passed_over_with_a_word(tmp_path, unit):
    image = opened(tmp_path, unit=unit)
    assert np.array_equal(image.grid.affine, AFFINE) and "taken to be in mm" in image.doubts[0]


@pytest.mark.parametrize("shape", [(1, 5), (5, 1), (1, 1, 5)])
def test_dimensions_of_length_one_are_dropped(tmp_path, shape):
    image = opened(tmp_path, DATA.reshape(6, 8, 4, *shape))
    assert np.array_equal(image.read(), DATA.reshape(-1, 5, order="F").T)


def test_two_dimensions_beyond_space_are_refused(tmp_path):
    with pytest.raises(InputError, match="at most one of time"):
        opened(tmp_path, np.zeros((6, 8, 4, 2, 5), np.float32))


@pytest.mark.parametrize(
    ("change", "codes", "words"),
    [
        (np.diag([-1, 1, 1, 1]), (4, 1), "left and right"),
        (nib.affines.from_matvec(np.eye(3), [0, 20, 0]), (4, 4), "its place"),
        (nib.affines.from_matvec(np.eye(3), [0, 20, 0]), (4, 1), None),
        (np.diag([-1, 1, 1, 1]), (4, 0), None),
    ],
)
def test_forms_that_contradict_each_other_are_named(tmp_path, change, codes, words):
    image = opened(tmp_path, qform=change @ AFFINE, codes=codes)
    said = " ".join(plan_run(RunFiles(image.path, repetition_time=1.0), UNTOUCHED).warnings)
    assert f"disagree about {words}" in said if words else said == ""
    assert np.array_equal(image.grid.affine, AFFINE)


def test_the_time_of_one_excitation_is_doubted(tmp_path):
    files = RunFiles(opened(tmp_path).path, repetition_time=0.055)
    assert "the time for a whole volume" in plan_run(files, UNTOUCHED).warnings[0]


def test_a_single_volume_is_said_to_be_no_series(tmp_path):
    files = RunFiles(opened(tmp_path, DATA[..., 0]).path, repetition_time=1.0)
    assert "3D images into one 4D file" in plan_run(files, UNTOUCHED).record.excluded
