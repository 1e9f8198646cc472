"""A simulated study's images, laid out as other pipelines leave them."""

import json
import shutil

import nibabel as nib
import numpy as np
import pandas as pd

AS_IT_IS = [
    "--nuisance-regressors",
    "none",
    "--disable-bandpass-filter",
    "--fd-thresh",
    0,
    "--dummy-scans",
    0,
]


def warns_only_of_spikes(said):
    """The study's images are not denoised, so taken as they are they still hold its movements."""
    return all("has spikes" in line for line in said.splitlines() if "Warning" in line)


def save_like(bold, data, path):
    image = nib.load(bold)
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.Nifti1Image(data.astype(np.float32), image.affine, image.header).to_filename(path)
    return path


def write_xcpd(study, change=lambda data: data, outliers=(), removes=False):
    """Write XCP-D's output beside fMRIPrep's, and return its folder."""
    root = study.data / "derivatives" / "xcp_d"
    for bold in study.inputs("_bold.nii.gz"):
        folder = root.joinpath(*bold.parts[-4:-1])
        name, source = bold.name.replace("preproc", "denoised"), bold.name.partition("_space-")[0]
        data = change(nib.load(bold).get_fdata(dtype=np.float32))
        flags = np.isin(np.arange(data.shape[-1]), outliers)
        save_like(bold, data[..., ~flags] if removes else data, folder / name)
        shutil.copy(folder / name, folder / name.replace("denoised", "denoisedSmoothed"))
        (folder / name.replace(".nii.gz", ".json")).write_text(json.dumps({"RepetitionTime": 2.0}))
        motion = pd.read_csv(bold.with_name(f"{source}_desc-confounds_timeseries.tsv"), sep="\t")
        motion = motion.filter(regex="^(trans_.|rot_.|framewise_displacement)$")
        motion.to_csv(folder / f"{source}_motion.tsv", sep="\t", index=False, na_rep="n/a")
        if len(outliers):
            table = pd.DataFrame({"framewise_displacement": flags.astype(int)})
            table.to_csv(folder / f"{source}_outliers.tsv", sep="\t", index=False)
    return root


def scans_table(study, is_renamed=True):
    """Return a --scans table of the study's images. Renamed ones all have FIX's name."""
    rows = []
    for bold in study.inputs("_bold.nii.gz"):
        subject, session = bold.parts[-4:-2]
        path = (
            study.data
            / "feat"
            / f"{subject[4:]} {session[4:]}.ica"
            / "filtered_func_data_clean.nii.gz"
        )
        if is_renamed:
            path.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(bold, path)
        rows.append(
            (subject, session, str((path if is_renamed else bold).relative_to(study.data)), 2)
        )
    return pd.DataFrame(rows, columns=["participant_id", "session_id", "bold", "repetition_time"])


def written(study, table, name="scans.tsv"):
    table.to_csv(study.folder / name, sep="\t", index=False)
    return study.folder / name


def run_plainly(study, *options, status=0):
    """Run without the usual options' 24P, as someone with denoised data would."""
    return study.run(
        *options,
        status=status,
        usual=[
            "-n",
            3,
            "--formula",
            "group",
            "--n-permutations",
            0,
            "--no-report",
            "--plugin",
            "Linear",
        ],
    )
