"""The record of how a study was made, which also marks its folder as the simulator's own."""

import re
import shutil
from dataclasses import asdict
from pathlib import Path
from typing import Any

from lica_nipype.errors import InputError
from lica_nipype.files import read_json
from lica_nipype.simulate.options import Options

PROGRAM = "lica-simulate"
RECORD = Path("code", "simulation.json")
FMRIPREP = Path("derivatives", "fmriprep")
TRUTH = Path("derivatives", "truth")


def record(preset: str, options: Options) -> dict[str, Any]:
    """Return the settings of a study, as they are saved in its folder."""
    return {"generated_by": PROGRAM, "preset": preset, **asdict(options)}


def read_settings(path: Path) -> dict[str, Any]:
    """Read a study's record, or any JSON object of options, as arguments for `simulate`."""
    options = {name.replace("-", "_"): value for name, value in read_json(path).items()}
    is_record = options.pop("generated_by", None) is not None
    if is_record and options.get("preset", "realistic") in ("realistic", "adni"):
        # A record without one of these keys is from a release that did not simulate it.
        options = {"global_signal": False, "scanner": False} | options
    return options


def _is_simulated(root: Path) -> bool:
    """Return whether the simulator wrote this folder.

    The record alone is not enough, because it may have been copied into a real data set.
    """
    try:
        description = read_json(root / "dataset_description.json")
        return description["GeneratedBy"][0]["Name"] == PROGRAM and (root / RECORD).is_file()
    except (InputError, LookupError, TypeError):
        return False


def _earlier_subjects(root: Path) -> list[str]:
    table = root / "participants.tsv"
    text = table.read_text(encoding="utf-8", errors="replace") if table.is_file() else ""
    return re.findall(r"^sub-\d+(?=\t)", text, re.MULTILINE)


def claim(root: Path) -> None:
    """Make `root` ready for a study: new, empty, or cleared of the one simulated there before."""
    if root.exists() and not root.is_dir():
        raise InputError(f"{root}: is a file, not a folder. Name a new or empty folder.")
    root.mkdir(parents=True, exist_ok=True)
    if not any(root.iterdir()):
        return
    if not _is_simulated(root):
        raise InputError(
            f"{root}: holds files that {PROGRAM} did not write. Name a new or empty folder."
        )
    earlier = [root / name for name in (FMRIPREP, TRUTH, *map(Path, _earlier_subjects(root)))]
    if links := [path for path in (root / FMRIPREP.parent, *earlier) if path.is_symlink()]:
        raise InputError(
            f"{links[0]}: is a link that {PROGRAM} did not make. Remove it, or name a new folder."
        )
    for folder in filter(Path.is_dir, earlier):
        shutil.rmtree(folder)
