"""Anatomical names, from the bundled atlas and from a user's."""

import nibabel as nib
import numpy as np
import pytest

from lica_nipype import InputError, LicaWarning
from lica_nipype.images.grid import Mask, VolumeGrid
from lica_nipype.inputs.maps.atlas import choose_atlas
from lica_nipype.simulate.grayordinates import standard_grid

SPACE = "MNI152NLin2009cAsym"
LANDMARKS = {
    (38, -22, 58): "precentral gyrus",
    (46, -64, 34): "angular gyrus",
    (10, -60, 48): "precuneus",
    (38, 12, 0): "insula",
    (26, 4, 0): "putamen",
    (12, -18, 8): "thalamus",
    (28, -20, -16): "hippocampus",
}
KNOWN = {
    (sign * x, y, z): f"{side} {name}"
    for (x, y, z), name in LANDMARKS.items()
    for sign, side in ((-1, "left"), (1, "right"))
}
RAS = nib.Nifti1Image(
    np.zeros((91, 109, 91), "u1"), nib.affines.from_matvec(2 * np.eye(3), [-90, -126, -72])
)


def grid_in(codes):
    turn = nib.orientations.ornt_transform(
        nib.io_orientation(RAS.affine), nib.orientations.axcodes2ornt(codes)
    )
    image = RAS.as_reoriented(turn)
    return VolumeGrid(image.shape, image.affine)


def names_at(atlas, grid, places, radius=0):
    mask, everywhere = Mask(grid, np.ones(grid.size, bool)), grid.coordinates(np.arange(grid.size))
    distances = np.array([np.linalg.norm(everywhere - place, axis=1) for place in places])
    numbers = (distances <= distances.min(axis=1)[:, None] + radius) * np.c_[1 : len(places) + 1]
    return atlas.name(mask, numbers, distances.argmin(axis=1))


@pytest.mark.parametrize("codes", ["RAS", "LAS", "LPI", "ASL"])
def test_known_places_get_their_names_in_any_orientation(codes):
    grid = grid_in(codes)
    assert names_at(choose_atlas(None, grid, SPACE), grid, KNOWN) == list(KNOWN.values())


def test_a_set_across_the_midline_is_bilateral_and_one_outside_the_brain_has_no_name():
    grid = grid_in("RAS")
    places = [(-2, -58, 40), (-20, -60, 56), (88, 88, 100)]
    found = names_at(choose_atlas(None, grid, SPACE), grid, places, 10)
    assert found == ["bilateral precuneus", "left superior parietal lobule", None]


@pytest.mark.parametrize("radius", [0, 2, 6])
def test_a_set_on_the_midline_is_bilateral_however_small(radius):
    grid = grid_in("LAS")
    found = names_at(choose_atlas(None, grid, SPACE), grid, [(0, -52, 30), (-10, -60, 48)], radius)
    assert found == ["bilateral posterior cingulate cortex", "left precuneus"]


def test_grayordinates_get_their_names():
    grid = standard_grid()
    known = {place: name for place, name in KNOWN.items() if "precentral" not in name}
    assert names_at(choose_atlas(None, grid, "fsLR"), grid, known) == list(known.values())


@pytest.mark.parametrize("space", ["MNIInfant", "MNIPediatricAsym", "T1w", None])
def test_a_space_that_the_atlas_does_not_fit_gets_no_names(space):
    assert choose_atlas(None, grid_in("RAS"), space) is None


@pytest.fixture
def atlas_file(tmp_path):
    labels = np.zeros((10, 10, 10), "i2")
    labels[:5], labels[5:] = 70, 3
    affine = nib.affines.from_matvec(np.diag([-20, 20, 20]), [90, -100, -70])
    nib.Nifti1Image(labels, affine).to_filename(path := tmp_path / "halves.nii.gz")
    path.with_name("halves.tsv").write_text("index\tname\n70\teast\n3\t=west\n")
    return path


def test_a_users_atlas_on_another_grid_names_volumes_and_grayordinates(atlas_file):
    for grid, space in ((grid_in("RAS"), "MNIInfant"), (standard_grid(), "fsLR")):
        atlas = choose_atlas(str(atlas_file), grid, space)
        assert names_at(atlas, grid, [(40, 0, 20), (-40, 0, 20)]) == ["east", "=west"]


def test_an_atlas_that_would_mislead_is_refused_or_passed_over(atlas_file):
    grid, table = grid_in("RAS"), atlas_file.with_name("halves.tsv")
    other = atlas_file.with_name("space-MNIInfant_dseg.nii.gz")
    other.write_bytes(atlas_file.read_bytes())
    other.with_name("space-MNIInfant_dseg.tsv").write_text(table.read_text())
    with pytest.warns(LicaWarning, match="It names nothing"):
        assert choose_atlas(str(other), grid, SPACE) is None
    for text, lacking in (("index\tname\n70\teast\n", "3"), ("name\neast\nwest\n", "3, 70")):
        table.write_text(text)
        with pytest.raises(InputError, match=f"without a name: {lacking}. Give .*halves.tsv"):
            choose_atlas(str(atlas_file), grid, SPACE)
    nib.Nifti1Image(np.full((4, 4, 4), 0.5, "f4"), np.eye(4)).to_filename(atlas_file)
    with pytest.raises(InputError, match="whole-number labels"):
        choose_atlas(str(atlas_file), grid, SPACE)
