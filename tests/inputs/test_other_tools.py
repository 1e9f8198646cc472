"""What other tools write, or do, where it differs from the usual."""

import errno
import fcntl
import struct

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import Delaunay

from lica_nipype.cli.parser import build_parser
from lica_nipype.denoise.meshes import Mesh
from lica_nipype.errors import collect_warnings
from lica_nipype.images import surfaces
from lica_nipype.images.atlas import aal
from lica_nipype.images.grid import SurfaceGrid, VolumeGrid
from lica_nipype.inputs.maps.atlas import choose_atlas
from lica_nipype.store.locks import locked


@pytest.mark.parametrize("flag", ["--skip-bids-validation", "--skip_bids_validator"])
def test_other_apps_flags_for_the_validator_are_accepted(flag):
    assert build_parser().parse_args(["in", "out", "group", flag]).skip_bids_validation


def test_spms_template_is_mni_space():
    assert choose_atlas(None, VolumeGrid((2, 2, 2), np.eye(4)), "IXI549Space") is aal()


def test_a_dlabel_atlas_with_zero_pixdim_is_read(tmp_path):
    axis = nib.cifti2.BrainModelAxis.from_mask(np.ones(3), "cortex_left")
    table = {key: (name, (0, 0, 0, 1)) for key, name in enumerate(["???", "front", "back"])}
    rows, path = nib.cifti2.LabelAxis(["parcels"], [table]), tmp_path / "atlas.dlabel.nii"
    content = bytearray(nib.Cifti2Image(np.float32([[1, 2, 0]]), (rows, axis)).to_bytes())
    struct.pack_into("8d", content, nib.Nifti2Header.template_dtype.fields["pixdim"][1], *[0] * 8)
    path.write_bytes(content)
    atlas = choose_atlas(str(path), SurfaceGrid(axis), None)
    assert (atlas.labels.tolist(), atlas.names) == ([1, 2, 0], {1: "front", 2: "back"})


@pytest.mark.parametrize(
    ("signal", "is_shuffled", "n_warnings"), [(3, False, 0), (3, True, 1), (0, False, 0)]
)
def test_a_mesh_of_the_right_size_may_be_the_wrong_mesh(signal, is_shuffled, n_warnings):
    rng, places = np.random.default_rng(0), np.argwhere(np.ones((40, 40)))
    maps = ndimage.gaussian_filter(rng.normal(size=(6, 40, 40)), (0, 3, 3)).reshape(6, -1)
    series = signal * rng.normal(size=(100, 6)) @ maps + rng.normal(500, 1, (100, 1600))
    places = rng.permutation(places) if is_shuffled else places
    mesh = Mesh(np.column_stack([places, np.zeros(1600)]), Delaunay(places).simplices)
    axis = nib.cifti2.BrainModelAxis.from_mask(np.ones(1600), "cortex_left")
    with collect_warnings() as said:
        surfaces.warn_of_wrong_mesh(series, axis, {surfaces.LEFT: mesh}, ["left.gii", "right.gii"])
    assert len(said) == n_warnings and all("left.gii" in text for text in said)


def test_a_run_goes_on_where_a_cray_mount_has_no_locks(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(524, "Unknown error 524")

    monkeypatch.setattr(fcntl, "flock", refuse)
    with locked(tmp_path, "visit") as waited:
        assert not waited


def _doubled(number):
    return 2 * number


@pytest.mark.parametrize("failing", ["ensure_cache_path", "load", "save"])
def test_a_loop_is_compiled_though_its_cache_cannot_be_used(tmp_path, monkeypatch, failing):
    from numba.core import caching, config

    from lica_nipype.stats.resampling.compiled import compiled

    def refuse(*_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    owner = caching._CacheLocator if failing == "ensure_cache_path" else caching.IndexDataCacheFile
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(owner, failing, refuse)
    assert compiled(_doubled)(4) == 8
