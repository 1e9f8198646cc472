"""Tiny studies whose sources lie at known places, and ways to read their reports."""

import json
import re
from html import unescape

import nibabel as nib
import numpy as np
import pandas as pd

from lica_nipype import load_results
from lica_nipype.cli.run import main

MARKUP = "<i>AD</i>"
MATHS = r"_$\nosuch$ & co"
LEFT_FRONTOPARIETAL = [(-44, 22, 30), (-42, -54, 46)]
VISUAL = [(0, -82, 6)]
SENSORIMOTOR = [(40, -22, 54), (-40, -22, 54)]
SOURCES = (LEFT_FRONTOPARIETAL, VISUAL, SENSORIMOTOR)
PLAIN = "--nuisance-regressors none --disable-bandpass-filter --smoothing 0 --min-time 0"
# Stored from right to left, as FSL does, so that a slip shows as a swap of sides.
AFFINE = np.array([[-10.0, 0, 0, 80], [0, 10, 0, -110], [0, 0, 10, -60], [0, 0, 0, 1]])
SHAPE = (17, 20, 15)


def blobs(places, centres):
    return sum(np.exp(-np.square(places - centre).sum(axis=-1) / (2 * 13**2)) for centre in centres)


def places_of(shape, affine):
    return nib.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))


def brain(places):
    return np.square((places - (0, -18, 12)) / (70, 88, 66)).sum(axis=-1) < 1


def write_run(root, subject, session, image, space="MNI152NLin2009cAsym", run=None):
    entities = {"sub": subject, "ses": session, "task": "rest", "run": run, "space": space}
    stem = "_".join(f"{key}-{label}" for key, label in entities.items() if label)
    folder = root / f"sub-{subject}" / (f"ses-{session}" if session else "") / "func"
    folder.mkdir(parents=True, exist_ok=True)
    description = {"Name": "test", "BIDSVersion": "1.9.0", "DatasetType": "derivative"}
    (root / "dataset_description.json").write_text(json.dumps(description))
    if isinstance(image, nib.Cifti2Image):
        name, extension = f"{stem}_den-91k_bold", ".dtseries.nii"
    else:
        name, extension = f"{stem}_desc-preproc_bold", ".nii.gz"
        mask = nib.Nifti1Image((image.get_fdata().std(axis=3) > 0).astype(np.uint8), image.affine)
        mask.to_filename(folder / f"{stem}_desc-brain_mask.nii.gz")
    image.to_filename(folder / f"{name}{extension}")
    (folder / f"{name}.json").write_text('{"RepetitionTime": 2.0}')


def series(maps, rng, n_volumes=40):
    """(locations, volumes): slow time courses, and noise."""
    courses = np.cumsum(rng.standard_normal((len(maps), n_volumes)), axis=1)
    courses = np.linalg.qr((courses - courses.mean(axis=1, keepdims=True)).T)[0].T * 6
    noise = 0.15 * rng.standard_normal((maps.shape[1], n_volumes))
    return (100 + maps.T @ courses + noise).astype(np.float32)


def write_volumes(root, n_people=12, sessions=("1", "2", "3"), space="MNI152NLin2009cAsym"):
    """After the first session, the `MARKUP` group loses the left frontal source.

    The other group has no third session.
    """
    rng, places, rows = np.random.default_rng(0), places_of(SHAPE, AFFINE), []
    inside = brain(places)
    for person in range(n_people):
        group = (MATHS, MARKUP)[person % 2]
        for number, session in enumerate(sessions[: 2 + person % 2]):
            maps = np.array([blobs(places[inside], centres) for centres in SOURCES])
            if number and group == MARKUP:
                maps[0] -= 0.8 * blobs(places[inside], LEFT_FRONTOPARIETAL[:1])
            data = np.zeros((*SHAPE, 40), np.float32)
            data[inside] = series(maps, rng)
            write_run(root, f"{person:02d}", session, nib.Nifti1Image(data, AFFINE), space)
            months = 12 * number + rng.uniform(0, 2)
            rows.append((f"sub-{person:02d}", f"ses-{session}", group, 60 + person**1.3, months))
    table = pd.DataFrame(rows, columns=["participant_id", "session_id", "group", "age", "months"])
    if not sessions[0]:
        table = table.drop(columns="session_id")
    table.to_csv(root / "covariates.tsv", sep="\t", index=False)
    return root


def analyse(study, output, options, *more):
    arguments = [study, output, "group", "-w", output.with_name("work"), "--plugin", "Linear"]
    arguments += ["--nprocs", "1", *PLAIN.split(), *options.split(), *more]
    if (study / "covariates.tsv").exists():
        arguments += ["--covariates", study / "covariates.tsv"]
    assert main(list(map(str, arguments))) == 0
    return load_results(output)


def page_of(output):
    """The report's markup, without its scripts and styles."""
    page = (output / "desc-lica_report.html").read_text(encoding="utf-8")
    return re.sub(r"<(script|style)\b.*?</\1>", "", page, flags=re.DOTALL)


def text_of(output):
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", page_of(output))).split())


def texts_in(figure):
    from matplotlib.text import Text

    return [text.get_text() for text in figure.findobj(Text)]
