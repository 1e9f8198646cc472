"""The command's whole workflow, with your own denoiser in the place of ConfoundRegression.

python workflows/own_denoiser.py BIDS_DIR OUTPUT_DIR WORK_DIR -n 14 --formula group
"""

import argparse
from pathlib import Path

from nipype import Function

from lica_nipype.workflows import init_lica_wf


def denoise(bold_files, confounds_files):
    """Remove a trend, motion and two tissue signals from one person's runs."""
    from pathlib import Path

    import pandas as pd
    from nilearn.image import clean_img, mean_img

    denoised_files, mean_files = [], []
    for number, (bold, table) in enumerate(zip(bold_files, confounds_files, strict=True)):
        confounds = pd.read_table(table).filter(regex=r"^((trans|rot)_[xyz]|csf|white_matter)$")
        clean = clean_img(bold, confounds=confounds, detrend=True, standardize=None)
        for image, kind, files in (
            (clean, "clean", denoised_files),
            (mean_img(bold), "mean", mean_files),
        ):
            files.append(str(Path(f"{kind}{number}.nii.gz").absolute()))
            image.to_filename(files[-1], dtype="float32")
    return denoised_files, mean_files


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("bids_dir", "output_dir", "work_dir"):
        parser.add_argument(name, type=lambda text: Path(text).absolute())
    parser.add_argument("-n", "--n-components", type=int)
    parser.add_argument("--formula")
    parser.add_argument("--no-report", action="store_true")
    parser.add_argument("--plugin", default="MultiProc")
    options = vars(parser.parse_args())
    plugin, work_dir = options.pop("plugin"), options.pop("work_dir")
    denoiser = Function(function=denoise, output_names=["denoised_files", "mean_files"])
    workflow = init_lica_wf(denoiser=denoiser, **options)
    workflow.base_dir = str(work_dir)
    workflow.run(plugin)
