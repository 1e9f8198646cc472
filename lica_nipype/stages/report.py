"""The last stage: writing the report of a finished analysis."""

from pathlib import Path

from lica_nipype.analysis.opened import Analysis
from lica_nipype.store.drafts import new_draft, publish, sole_use
from lica_nipype.store.names import report_file, report_files


def write_report(root: Path, desc: str, reference_maps: str | None) -> Path:
    """Write the report, under a lock that keeps other runs from replacing the analysis."""
    Analysis.open(root, desc)  # refuses a folder without the analysis before a lock is left in it
    from lica_nipype.report.page import build_report  # Matplotlib is slow to import

    with sole_use(root, desc), new_draft(root, desc) as draft:
        build_report(Analysis.open(root, desc), draft, reference_maps)
        publish(draft, root, desc, report_files(root, desc), {})
    return report_file(root, desc)
