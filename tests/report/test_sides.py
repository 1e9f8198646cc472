"""Left is on the left, however the image is stored."""

import nibabel as nib
import numpy as np
import pytest
from nibabel.orientations import axcodes2ornt, io_orientation, ornt_transform

from lica_nipype.figures.background import Background
from lica_nipype.figures.slices import Scale, Slicer
from lica_nipype.images.anatomy import Volume
from lica_nipype.images.grid import Mask, VolumeGrid
from tests.report.trees import AFFINE, SHAPE, blobs, brain, places_of


def coloured(pixels):
    """Where colour lies, from 0 to 1 rightwards and upwards."""
    rows, columns = np.nonzero(np.ptp(np.asarray(pixels)[..., :3].astype(int), axis=2) > 40)
    return (columns.mean() + 0.5) / pixels.shape[1], 1 - (rows.mean() + 0.5) / pixels.shape[0]


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("axes", ["RAS", "LAS", "LPI", "PSL", "IRA"])
def test_a_left_front_upper_source_is_drawn_there(axes, smooth):
    turn = ornt_transform(io_orientation(AFFINE), axcodes2ornt(axes))
    image = nib.Nifti1Image(np.zeros(SHAPE), AFFINE).as_reoriented(turn)
    grid = VolumeGrid(image.shape, image.affine)
    places = grid.coordinates(np.arange(grid.size))
    mask = Mask(grid, brain(places))
    # The background has a grid of its own, and is bright on the right.
    own = np.diag([5.0, 5, 5, 1])
    own[:3, 3] = -120
    where = places_of((48, 48, 48), own)
    anatomy = Volume(brain(where) * np.where(where[..., 0] > 0, 1, 0.3), own)
    slicer = Slicer(mask, Background(anatomy, "test", True))
    source = blobs(places[mask.inside], [(-40, 20, 40)])
    pictures = slicer.draw(source, slicer.peak(source), Scale(0.5, 1, ""), smooth)

    assert [p.caption for p in pictures] == ["x = \N{MINUS SIGN}40", "y = 20", "z = 40"]
    assert [p.has_sides for p in pictures] == [False, True, True]
    x, y, z = (-40 + 70) / 140, (20 + 106) / 176, (40 + 54) / 132
    found = [coloured(picture.pixels) for picture in pictures]
    np.testing.assert_allclose(found, [(y, z), (x, z), (x, y)], atol=0.04)
    row = pictures[2].pixels[2 * len(pictures[2].pixels) // 3, :, 0]
    assert row[len(row) // 3] < row[2 * len(row) // 3]


@pytest.mark.parametrize(
    "draw",
    [
        lambda results: results.plot_components("left frontoparietal"),
        lambda results: results.plot_predictions("left frontoparietal"),
        lambda results: results.plot_contrast(
            results.test(
                "[group=<i>AD</i>, session=2] - [group=<i>AD</i>, session=1]",
                test_components=results.network_names()
                .query("network == 'left frontoparietal'")
                .component.tolist(),
                test_region="active",
            ),
            correction="fdr",
        ),
    ],
)
def test_figures_mark_the_side_of_a_left_source_with_an_l(results, draw):
    axes = draw(results).axes[0]
    lefts, rights = ([t.get_position() for t in axes.texts if t.get_text() == s] for s in "LR")
    assert lefts
    for (left, y), (right, _) in zip(lefts, rights, strict=True):
        (image,) = (
            image
            for image in axes.images
            if image.get_extent()[0] < left < right < image.get_extent()[1]
            and abs(image.get_extent()[2] - y) < 0.2
        )
        assert coloured(image.get_array())[0] < 0.4
    assert not axes.xaxis_inverted()
