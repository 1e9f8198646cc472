"""Your own denoising in place of ConfoundRegression, feeding PPCAWhitening and the group stage.

python workflows/own_denoising.py FMRIPREP_DIR OUTPUT_DIR WORK_DIR -n 14 \\
    --covariates participants.tsv --formula group
"""

import argparse
from pathlib import Path

from nipype import Function, MapNode, Node, Workflow

from lica_nipype.interfaces import PPCAWhitening
from lica_nipype.workflows import init_group_wf

SPACE = "MNI152NLin2009cAsym"


def denoise(bold_file, confounds_file):
    """Remove a trend, motion and two tissue signals. The name keeps the run's sub- and ses-."""
    from pathlib import Path

    import pandas as pd
    from nilearn.image import clean_img

    confounds = pd.read_csv(confounds_file, sep="\t")
    confounds = confounds.filter(regex=r"^((trans|rot)_[xyz]|csf|white_matter)$")
    image = clean_img(bold_file, confounds=confounds, detrend=True, standardize=None)
    image.set_data_dtype("float32")
    path = Path(Path(bold_file).name.replace("desc-preproc", "desc-clean")).absolute()
    image.to_filename(path)
    return str(path)


def build(
    fmriprep_dir: Path, output_dir: Path, work_dir: Path, n_components: int, **options
) -> Workflow:
    pattern = f"sub-*/**/*_space-{SPACE}_*desc-preproc_bold.nii.gz"
    runs = sorted(map(str, fmriprep_dir.glob(pattern)))
    if not runs:
        raise SystemExit(f"{fmriprep_dir} holds no {pattern}. Give fMRIPrep's output folder.")

    clean = MapNode(Function(function=denoise), ["bold_file", "confounds_file"], "clean")
    clean.inputs.bold_file = runs
    clean.inputs.confounds_file = [
        f"{run.rpartition('_space-')[0]}_desc-confounds_timeseries.tsv" for run in runs
    ]

    # Without operator_files only the mean is removed. The smoothing is still ours.
    reduce = Node(PPCAWhitening(n_components=n_components, smoothing=6), "reduce")
    reduce.inputs.mask_files = [run.replace("desc-preproc_bold", "desc-brain_mask") for run in runs]
    reduce.inputs.output_dir = output_dir

    group = init_group_wf(output_dir=output_dir, n_components=n_components, **options)
    workflow = Workflow("own_denoising", base_dir=str(work_dir))
    workflow.connect(clean, "out", reduce, "bold_files")
    workflow.connect(reduce, "reduced_files", group, "inputnode.reduced_files")
    return workflow


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("fmriprep_dir", "output_dir", "work_dir"):
        parser.add_argument(name, type=lambda text: Path(text).absolute())
    parser.add_argument("-n", "--n-components", type=int, required=True)
    parser.add_argument("--covariates")
    parser.add_argument("--formula")
    parser.add_argument("--no-report", action="store_true")
    parser.add_argument("--plugin", default="MultiProc")
    options = vars(parser.parse_args())
    plugin = options.pop("plugin")
    build(**options).run(plugin)
