"""A study on disk: a raw BIDS root, its fMRIPrep output, and the truth."""

import os
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lica_nipype import __version__
from lica_nipype.arrays import parallel_map, threads
from lica_nipype.errors import InputError
from lica_nipype.progress import track
from lica_nipype.simulate.confounds import confounds_sidecar
from lica_nipype.simulate.files import write_image, write_table
from lica_nipype.simulate.folder import FMRIPREP, PROGRAM, RECORD, TRUTH, claim, record
from lica_nipype.simulate.study import Study
from lica_nipype.store.writing import link, write_json

TASK = "rest"
SPACE = "MNI152NLin2009cAsym"
BIDS_VERSION = "1.10.0"
_PERSON_COLUMNS: dict[str, dict[str, Any]] = {
    "group": {"Description": "The group; planted effects are largest in the last one listed"},
    "age": {"Description": "Age at baseline; it has no effect", "Units": "year"},
    "sex": {"Description": "Sex; it has no effect", "Levels": {"F": "female", "M": "male"}},
    "lesion_volume": {"Description": "A skewed covariate with no effect", "Units": "mL"},
}
_VISIT_COLUMNS = {"months": {"Description": "Time since baseline", "Units": "month"}}
_README = """\
A simulated longitudinal resting-state study, written by lica-simulate. Nobody was scanned.

code/simulation.json   the settings; pass it to --config-file to make the study again
derivatives/fmriprep   the images and confounds, laid out as fMRIPrep lays them out
derivatives/truth      the maps and time courses that the images were made from
"""


def write_study(study: Study, output_dir: str | os.PathLike[str], n_threads: int = 1) -> Path:
    """Write a study as a raw BIDS data set, with fMRIPrep's output and the truth as derivatives.

    Parameters
    ----------
    study : Study
    output_dir : path-like
        A new or empty folder, or one that holds an earlier simulated study, which is replaced.
    n_threads : int
        The number of scans to make at once.

    Returns
    -------
    pathlib.Path
        The study's folder.
    """
    root = Path(output_dir)
    try:
        claim(root)
        _write_descriptions(study, root)
    except OSError as error:
        raise InputError(
            f"{error.filename or root}: cannot be written ({error.strerror}). Name a folder "
            "that you may write to."
        ) from error
    _write_tables(study, root)
    _write_population_truth(study, root / TRUTH)
    with threads(n_threads):
        written = parallel_map(partial(_write_run, study, root), range(len(study)))
        list(track(written, len(study), "Writing", "scans"))
    return root


def _write_descriptions(study: Study, root: Path) -> None:
    def describe(folder: Path, name: str, kind: str, *programs: dict[str, str]) -> None:
        content = {"Name": name, "BIDSVersion": BIDS_VERSION, "DatasetType": kind}
        write_json(folder / "dataset_description.json", {**content, "GeneratedBy": programs})

    write_json(root / RECORD, record(study.preset, study.options))
    describe(root, f"Simulated study ({study.preset})", "raw", {"Name": PROGRAM})
    program = {"Name": PROGRAM, "Version": __version__}
    imitated = {"Name": "fMRIPrep", "Description": f"Imitated by {PROGRAM}; fMRIPrep did not run"}
    describe(root / FMRIPREP, "Simulated fMRIPrep output", "derivative", imitated, program)
    describe(root / TRUTH, "The truth of a simulated study", "derivative", program)
    (root / "README").write_text(_README)
    (root / FMRIPREP / ".bidsignore").write_text("*_timeseries.tsv\n*_timeseries.json\n")
    (root / TRUTH / ".bidsignore").write_text("*_components.*\n*_mixing.tsv\nnetworks.tsv\n")
    write_json(root / f"task-{TASK}_bold.json", _timing(study))


def _timing(study: Study) -> dict[str, Any]:
    return {"TaskName": TASK, "RepetitionTime": study.repetition_time}


def _write_tables(study: Study, root: Path) -> None:
    people = study.table[["participant_id", *_PERSON_COLUMNS]].drop_duplicates()
    write_table(root / "participants.tsv", people)
    write_json(root / "participants.json", _PERSON_COLUMNS)
    write_json(root / "sessions.json", _VISIT_COLUMNS)
    for subject, scans in study.table.groupby("participant_id"):
        visits = scans[["session_id", *_VISIT_COLUMNS]].drop_duplicates()
        write_table(root / str(subject) / f"{subject}_sessions.tsv", visits)


def _write_population_truth(study: Study, folder: Path) -> None:
    images = {
        "population": study.population_maps,
        "nodes": study.nodes.astype(np.uint8),
        "changed": study.changed.astype(np.uint8),
    }
    for number, maps in enumerate(study.beta_maps, start=1):
        images[f"betaVisit{number}"] = maps
    for label, values in images.items():
        write_image(folder / f"desc-{label}_components", values, study)
    names = pd.DataFrame(enumerate(study.network_names, start=1), columns=["index", "name"])
    write_table(folder / "networks.tsv", names)


def _write_run(study: Study, root: Path, index: int) -> None:
    subject, session, run = study.table[["participant_id", "session_id", "run"]].iloc[index]
    visit = f"{subject}/{session}/func/{subject}_{session}_task-{TASK}"
    stem = f"{visit}_run-{run}" if study.table["run"].max() > 1 else visit
    scan, fmriprep = study.scan(index), root / FMRIPREP

    is_cifti = study.grayordinates is not None
    bold = f"{stem}_space-{'fsLR_den-91k' if is_cifti else f'{SPACE}_desc-preproc'}_bold"
    image = write_image(fmriprep / bold, scan.bold, study, study.repetition_time)
    write_json(fmriprep / f"{bold}.json", _timing(study) | {"SkullStripped": True})
    if not is_cifti:
        mask = f"{stem}_space-{SPACE}_desc-brain_mask"
        write_image(fmriprep / mask, np.ones(scan.bold.shape[1], np.uint8), study)
        write_json(fmriprep / f"{mask}.json", {"Type": "Brain"})
        # A raw data set needs images, and these need no preprocessing.
        link(image, root / f"{stem}_bold.nii.gz")
    if scan.confounds is not None:
        confounds = f"{stem}_desc-confounds_timeseries"
        write_table(fmriprep / f"{confounds}.tsv", scan.confounds)
        write_json(fmriprep / f"{confounds}.json", confounds_sidecar(scan.confounds))

    time_courses = pd.DataFrame(scan.time_courses, columns=list(study.network_names))
    write_table(root / TRUTH / f"{stem}_desc-truth_mixing.tsv", time_courses)
    if run == 1:
        write_image(root / TRUTH / f"{visit}_desc-truth_components", scan.maps, study)
