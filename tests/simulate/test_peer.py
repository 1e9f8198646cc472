import nibabel as nib
import numpy as np
from scipy.signal import detrend

from benchmarks import peer
from lica_nipype.simulate import simulate, write_study

OPTIONS = {"n_subjects": 4, "n_visits": 2, "n_networks": 3, "voxel_size": 12, "n_artefacts": 0}
OPTIONS |= {"global_signal": False, "scanner": False}  # these tests neither regress nor scale


def best_matches(truth, estimate):
    return np.abs(np.corrcoef(truth, estimate)[: len(truth), len(truth) :]).max(axis=1)


def test_the_peer_recovers_networks_from_arrays():
    study = simulate(**OPTIONS, motion=0, noise=0.2)
    scans = [study.scan(index) for index in range(len(study))]
    denoised = [detrend(scan.bold, axis=0) for scan in scans]
    population, visits = peer.canica_dual_regression(denoised, study.mask, study.affine, 3, 0)
    assert best_matches(study.population_maps, population).min() > 0.9
    for scan, maps in zip(scans, visits, strict=True):
        assert best_matches(scan.maps, maps).min() > 0.9


def test_the_peer_writes_every_runs_maps(tmp_path):
    study = simulate(**OPTIONS)
    fmriprep = write_study(study, tmp_path / "study") / "derivatives" / "fmriprep"
    peer.run_files(fmriprep, tmp_path / "peer", 3, peer.Denoising("24P"), n_jobs=1)
    written = sorted(tmp_path.glob("peer/sub-*_components.nii.gz"))
    assert len(written) == len(study)
    for index, path in enumerate(written):
        maps = nib.load(path).get_fdata()[study.mask].T
        assert best_matches(study.scan(index).maps, maps).min() > 0.5
