"""Error rates on data that another pipeline has band-passed, so that few dimensions are left.

python -m benchmarks.band_passed [N_STUDIES]

Each null study of 24 people at two visits is denoised with 24P and a band of 0.01 to
0.08 Hz, written with its mean removed, and analysed by the command through --scans.
"""

import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.planting import simulated, summarise
from benchmarks.studies import MOTION_24P
from lica_nipype import load_results
from lica_nipype.cli.run import main
from lica_nipype.denoise.operator import Nuisance


def write_denoised(study, folder):
    names = []
    for index in range(len(study)):
        scan = study.scan(index)
        regressors = scan.confounds.fillna(0).filter(regex=MOTION_24P).to_numpy()
        kept = np.ones(len(scan.bold), bool)
        operator = Nuisance(kept, regressors, study.repetition_time, (0.01, 0.08)).operator()
        data = np.zeros((*study.mask.shape, len(kept)), np.float32)
        data[study.mask] = operator.expand(operator.project(scan.bold.astype("f4"))[0]).T
        names.append(f"{index}.nii")
        nib.Nifti1Image(data, study.affine).to_filename(folder / names[-1])
    table = study.table.assign(bold=names, repetition_time=study.repetition_time)
    table.to_csv(folder / "scans.tsv", sep="\t", index=False)
    return folder / "scans.tsv"


def one_study(seed):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        table = write_denoised(simulated(seed, voxel_size=10), folder)
        options = "-n 8 --formula group --n-permutations 199 --no-report --plugin Linear --nprocs 1"
        arguments = [folder, folder / "out", "group", "--scans", table, "--covariates", table]
        assert main([*map(str, arguments), "-w", str(folder / "work"), *options.split()]) == 0
        results = load_results(folder / "out")
        tests = list(results.contrasts.values())
        active = results.active_probability.get_fdata()[results.mask.get_fdata() > 0].T > 0.5
        inside = results.mask.get_fdata() > 0
        rates = {"voxels in networks": [x.p.get_fdata()[inside].T[active] for x in tests]}
        rates |= {
            x: [getattr(test, x).p for test in tests]
            for x in ("regions", "strength", "connectivity")
        }
        return {name: np.mean(np.concatenate(p) < 0.05) for name, p in rates.items()} | {
            "any p_study": (results.findings.p_study < 0.05).any(),
            "dimensions": results.qc.n_dimensions.mean(),
        }


if __name__ == "__main__":
    summarise("Rejections at 0.05", map(one_study, range(int(sys.argv[1]) if sys.argv[1:] else 20)))
