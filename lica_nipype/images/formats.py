"""The image formats that are not read, and the way round each."""

import re
from collections.abc import Iterable

_FORMATS = {
    "GIFTI": (
        r"\.gii",
        "Run fMRIPrep with --cifti-output and give --file-format cifti, or with a volume space in "
        "--output-spaces. Or join the hemispheres with `wb_command -cifti-create-dense-timeseries`",
    ),
    "AFNI's BRIK/HEAD": (
        r"\.brik|\.head|\+tlrc\.?|\+orig\.?",
        "Convert it to NIfTI with `3dAFNItoNIFTI`",
    ),
    "an Analyze or NIfTI pair (hdr/img)": (
        r"\.hdr|\.img",
        "Convert it to one NIfTI file with `fslchfiletype NIFTI_GZ`, and check left and right, "
        "which Analyze does not record",
    ),
    "FreeSurfer's MGH/MGZ": (r"\.mg[hz]", "Convert it to NIfTI with `mri_convert`"),
    "MINC": (r"\.mnc", "Convert it to NIfTI with `mnc2nii`"),
    "MRtrix's MIF": (r"\.mi[fh]", "Convert it to NIfTI with `mrconvert`"),
    "NRRD": (r"\.nrrd|\.nhdr", "Convert it to a 4D NIfTI file"),
    "BrainVoyager's VTC": (r"\.vtc", "Export it as a 4D NIfTI file"),
    "a scanner's DICOM or PAR/REC": (
        r"\.dcm|\.ima|\.rec",
        "Convert it with `dcm2niix`, and preprocess it",
    ),
    "NIfTI compressed without gzip": (r"\.nii\.(?:bz2|xz|zst|zip)", "Unpack it"),
    "a parcel series (ptseries)": (
        r"\.ptseries\.nii",
        "Networks are found in voxels or vertices, so give the dense series that it was made from",
    ),
}
_ENDING = re.compile(
    "(?:{})(?:\\.gz)?$".format("|".join(f"({ending})" for ending, _ in _FORMATS.values())),
    re.IGNORECASE,
)


def unread_format(name: str) -> str | None:
    """Return the format that a file's name shows, if it is one that is not read."""
    match = _ENDING.search(name)
    return list(_FORMATS)[match.lastindex - 1] if match and match.lastindex else None


def ways_round(text: str) -> str:
    """Return the remedy for each format that `text` names, with a space before it."""
    return "".join(f" {way}." for kind, (_, way) in _FORMATS.items() if kind in text)


def why_unread(paths: Iterable[object]) -> str:
    """Name one file of each format that is not read, with the way round. It may be empty."""
    examples: dict[str | None, object] = {}
    for path in paths:
        examples.setdefault(unread_format(str(path)), path)
    return " ".join(
        f"{path} is {kind}, which is not read.{ways_round(kind)}"
        for kind, path in examples.items()
        if kind
    )
