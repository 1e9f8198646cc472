"""`Results.export`: an analysis's files with a report of their own, written whole or not at all."""

import shutil
import uuid
from pathlib import Path

from lica_nipype.analysis.export import Export
from lica_nipype.analysis.opened import Analysis
from lica_nipype.errors import InputError, collect_warnings, explained
from lica_nipype.store.dataset import check_writable


def export(analysis: Analysis, folder: Path, people: bool) -> None:
    """Write the analysis to a new `folder`."""
    if analysis.new_study:
        raise InputError(
            "with_design stores no tests, so there is nothing to export. Run the command with the "
            "new design and another --desc, and export that."
        )
    if not isinstance(people, bool):
        raise InputError(f"people is {people!r}: give True or False.")
    if people:
        analysis.stored.need_people()
    if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
        raise InputError(f"{folder} exists, and an export replaces nothing. Give a new folder.")
    check_writable(folder, "The export", [analysis.folder])
    draft, settings = folder.with_name(f".{uuid.uuid4().hex}.part"), analysis.description.settings
    try:
        with explained(folder), collect_warnings(quietly=True):
            Export(analysis, people).write(draft)
            if people and not settings.get("no_report"):
                from lica_nipype.report.page import build_report  # Matplotlib is slow to import

                copy = Analysis.open(draft, analysis.stored.record.desc)
                build_report(copy, draft, analysis.users_file("reference_maps", "it is not used"))
            draft.replace(folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
