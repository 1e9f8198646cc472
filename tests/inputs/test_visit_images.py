"""The means of --check-images, from images that are not on the scans' grid."""

import nibabel as nib
import numpy as np
import pytest

from lica_nipype import InputError
from lica_nipype.images.grid import Mask, VolumeGrid
from lica_nipype.images.reading import ImageFile
from lica_nipype.inputs.maps.visit_images import means_in


def test_a_finer_and_flipped_image_gives_the_means_of_its_places(tmp_path):
    mask = Mask(VolumeGrid((6, 6, 6), np.diag([4.0, 4, 4, 1])), np.ones(216, bool))
    affine = np.array([[-1.0, 0, 0, 24], [0, 1, 0, -4], [0, 0, 1, -4], [0, 0, 0, 1]])
    x = np.broadcast_to(24.0 - np.arange(29)[:, None, None], (29, 29, 29))
    for name, values in {"x": x, "part": np.where(x > 10, np.nan, x), "empty": 0 * x}.items():
        nib.Nifti1Image(values, affine).to_filename(tmp_path / f"{name}.nii")
    whole, part, empty = (ImageFile.open(tmp_path / f"{x}.nii") for x in ("x", "part", "empty"))
    places = [np.flatnonzero(np.arange(216) % 6 == n) for n in (1, 4)]
    found = means_in([whole, None, part], mask, places)
    np.testing.assert_allclose(found, [[4, 16], [np.nan] * 2, [4, np.nan]], atol=1e-3)
    with pytest.raises(InputError, match=r"empty\.nii is empty inside the analysis mask"):
        means_in([empty], mask, places)


def test_grayordinates_give_their_means(real_data):
    file = ImageFile.open(real_data / "cifti/ones.dscalar.nii")
    mask = Mask(file.grid, np.arange(file.grid.size) % 2 == 0)
    assert means_in([file], mask, [np.arange(50)]).item() == pytest.approx(1)
