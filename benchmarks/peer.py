"""The peer: nilearn's CanICA followed by dual regression, on arrays or on fMRIPrep's files.

    python benchmarks/peer.py FMRIPREP_DIR OUTPUT_DIR -n 14 --upper-bpf 0.1

The script prints the seconds that each stage took, as JSON. It shares no code with lica_nipype.
It is given every advantage that leaves its result unchanged: the vectorised filter, float32,
one read of each input, and denoised series that stay masked and uncompressed.
"""

import argparse
import json
import tempfile
import time
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from nilearn.decomposition import CanICA
from nilearn.maskers import NiftiMasker
from nilearn.masking import unmask
from nilearn.signal import clean
from numpy.typing import NDArray

Array = NDArray[Any]

MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
SIGNALS = {"36P": [*MOTION, "csf", "white_matter", "global_signal"], "24P": MOTION, "none": []}
EXPANSIONS = ("", "_derivative1", "_power2", "_derivative1_power2")
MASK_COVERAGE = 0.95
# Voxels cleaned at once. With all of them, a run of 400 volumes at 2 mm takes nilearn 12 GB.
BLOCK = 80_000


@dataclass(frozen=True)
class Denoising:
    """lica-nipype's options of the same names, with its defaults."""

    nuisance_regressors: str = "36P"
    fd_thresh: float = 0.5
    lower_bpf: float = 0.01
    upper_bpf: float = 0.0
    smoothing: float = 6.0


def denoise(
    image: Any,
    mask: nib.Nifti1Image,
    confounds: pd.DataFrame | None,
    repetition_time: float,
    settings: Denoising,
) -> Array:
    """A run's smoothed, filtered and censored series, (kept frames, V)."""
    regressors = kept = None
    if confounds is not None:
        names = [name + end for name in SIGNALS[settings.nuisance_regressors] for end in EXPANSIONS]
        regressors = confounds[names].bfill().to_numpy() if names else None
        censored = confounds.filter(like="non_steady_state_outlier").any(axis=1)
        if settings.fd_thresh:
            censored |= confounds["framewise_displacement"] > settings.fd_thresh
        kept = np.flatnonzero(~censored) if censored.any() else None
    masker = NiftiMasker(
        mask, smoothing_fwhm=settings.smoothing or None, standardize=None, reports=False
    )
    whole = masker.fit().transform(image)
    series = np.hstack(
        [
            clean(
                whole[:, start : start + BLOCK],
                detrend=False,
                standardize=None,
                sample_mask=kept,
                confounds=regressors,
                low_pass=settings.upper_bpf or None,
                high_pass=settings.lower_bpf or None,
                t_r=repetition_time,
                butterworth__copy=True,
            )
            for start in range(0, whole.shape[1], BLOCK)
        ]
    )
    return np.ascontiguousarray(series - series.mean(axis=0), dtype=np.float32)


def packed(series: Array, affine: Array) -> nib.Nifti2Image:
    """(T, V) as an image of V x 1 x 1 voxels: without smoothing, CanICA needs no geometry."""
    return nib.Nifti2Image(series.T[:, None, None], affine)


def group_maps(
    images: Sequence[Any], n_voxels: int, affine: Array, n_components: int, seed: int, n_jobs: int
) -> Array:
    """CanICA's maps (q, V) of packed images. Its default scaling and threshold cost accuracy."""
    model = CanICA(
        mask=packed(np.ones(n_voxels, np.uint8), affine),
        n_components=n_components,
        smoothing_fwhm=None,
        threshold=None,
        detrend=False,
        standardize=None,
        random_state=seed,
        n_jobs=n_jobs,
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*Given mask will be used")
        return model.fit(images).components_.astype(np.float32)


def dual_regression(series: Array, maps: Array) -> Array:
    """A scan's own maps (q, V), from time courses of unit variance, as FSL does by default."""
    time_courses = series @ np.linalg.pinv(maps - maps.mean(axis=1, keepdims=True))
    time_courses -= time_courses.mean(axis=0)
    return np.linalg.pinv(time_courses / time_courses.std(axis=0)) @ series


def canica_dual_regression(
    scans: Iterable[Array], mask: Array, affine: Array, n_components: int, seed: int = 0
) -> tuple[Array, Array]:
    """Population maps (q, V) and visit maps (n, q, V) from denoised (T, V) series."""
    series = [np.asarray(scan, np.float32) for scan in scans]
    images = [packed(scan, affine) for scan in series]
    maps = group_maps(images, int(np.count_nonzero(mask)), affine, n_components, seed, n_jobs=1)
    return maps, np.array([dual_regression(scan, maps) for scan in series])


def _sibling(bold: Path, ending: str, before: str = "_desc-preproc") -> Path:
    return bold.with_name(bold.name.partition(before)[0] + ending)


def _common_mask(runs: Sequence[Path]) -> nib.Nifti1Image:
    masks: list[Any] = [nib.load(_sibling(bold, "_desc-brain_mask.nii.gz")) for bold in runs]
    counts = sum(np.asarray(mask.dataobj) > 0 for mask in masks)
    return nib.Nifti1Image(np.uint8(counts >= MASK_COVERAGE * len(masks)), masks[0].affine)


def _denoise_file(bold: Path, mask: nib.Nifti1Image, settings: Denoising, target: Path) -> None:
    table = _sibling(bold, "_desc-confounds_timeseries.tsv", before="_space-")
    needed = settings.nuisance_regressors != "none" or table.exists()
    confounds = pd.read_csv(table, sep="\t") if needed else None
    sidecar = json.loads(_sibling(bold, "_desc-preproc_bold.json").read_text())
    # An image in memory, so that none of nilearn's checks decompresses the file again.
    stored: Any = nib.load(bold)
    image = nib.Nifti1Image(stored.get_fdata(dtype=np.float32), stored.affine)
    series = denoise(image, mask, confounds, sidecar["RepetitionTime"], settings)
    packed(series, mask.affine).to_filename(target)


def _regress_file(source: Path, maps: Array, mask: nib.Nifti1Image, target: Path) -> None:
    image: Any = nib.load(source)
    unmask(dual_regression(np.asarray(image.dataobj)[:, 0, 0].T, maps), mask).to_filename(target)


def run_files(
    fmriprep_dir: Path,
    output_dir: Path,
    n_components: int,
    settings: Denoising,
    seed: int = 0,
    n_jobs: int = 2,
) -> dict[str, float]:
    """Write the mask, the population maps and each run's maps. Returns the seconds by stage."""
    clock = [time.perf_counter()]
    runs = sorted(fmriprep_dir.glob("sub-*/**/*_space-MNI*_desc-preproc_bold.nii.gz"))
    if not runs:
        raise FileNotFoundError(f"{fmriprep_dir} holds no preprocessed BOLD in an MNI space")
    output_dir.mkdir(parents=True, exist_ok=True)
    mask = _common_mask(runs)
    mask.to_filename(output_dir / "mask.nii.gz")
    with tempfile.TemporaryDirectory(dir=output_dir) as scratch:
        files = [Path(scratch, f"{number}.nii") for number in range(len(runs))]
        Parallel(n_jobs)(
            delayed(_denoise_file)(bold, mask, settings, target)
            for bold, target in zip(runs, files, strict=True)
        )
        clock.append(time.perf_counter())
        n_voxels = int(np.count_nonzero(mask.dataobj))
        maps = group_maps(files, n_voxels, mask.affine, n_components, seed, n_jobs)
        unmask(maps, mask).to_filename(output_dir / "population_components.nii.gz")
        clock.append(time.perf_counter())
        targets = [output_dir / _sibling(bold, "_components.nii.gz").name for bold in runs]
        Parallel(n_jobs)(
            delayed(_regress_file)(source, maps, mask, target)
            for source, target in zip(files, targets, strict=True)
        )
    clock.append(time.perf_counter())
    stages = zip(("denoise", "canica", "dual_regression"), np.diff(clock).tolist(), strict=True)
    return dict(stages, total=clock[-1] - clock[0])


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Time nilearn's CanICA plus dual regression.")
    parser.add_argument("fmriprep_dir", type=Path)
    parser.add_argument("output_dir", type=Path)
    parser.add_argument("-n", "--n-components", type=int, default=14)
    parser.add_argument("--random-seed", dest="seed", type=int, default=0)
    parser.add_argument("--nprocs", dest="n_jobs", type=int, default=2)
    for option in fields(Denoising):
        parser.add_argument(
            "--" + option.name.replace("_", "-"),
            type=type(option.default),
            default=option.default,
            choices=list(SIGNALS) if option.name == "nuisance_regressors" else None,
        )
    arguments = vars(parser.parse_args(argv))
    settings = Denoising(**{item.name: arguments.pop(item.name) for item in fields(Denoising)})
    print(json.dumps(run_files(settings=settings, **arguments)))


if __name__ == "__main__":
    main()
