"""The last stage: writing the report of a finished analysis."""

import math
from pathlib import Path

from lica_nipype.analysis.opened import Analysis
from lica_nipype.settings import Settings
from lica_nipype.stages.sizing import Size, within
from lica_nipype.store.drafts import new_draft, publish, sole_use
from lica_nipype.store.names import report_file, report_files


def report_threads(root: Path, desc: str, most: int, memory_gb: float | None) -> int:
    """Return the most threads on which a stored analysis's report fits in the memory."""
    analysis = Analysis.open(root, desc)
    record, n_contrasts = analysis.stored.record, len(analysis.description.contrasts)
    file_format = "cifti" if record.is_cifti else "nifti"
    settings = Settings.from_options(
        {"n_components": record.n_components, "file_format": file_format}
    )
    size = Size(
        settings,
        n_scans=len(record.visits),
        n_voxels=analysis.stored.mask.size,
        n_contrasts=n_contrasts,
    )
    return within(memory_gb or math.inf, most, size.report).n_threads


def write_report(root: Path, desc: str, reference_maps: str | None) -> Path:
    """Write the report, under a lock that keeps other runs from replacing the analysis."""
    Analysis.open(root, desc)  # refuses a folder without the analysis before a lock is left in it
    from lica_nipype.report.page import build_report  # Matplotlib is slow to import

    with sole_use(root, desc), new_draft(root, desc) as draft:
        build_report(Analysis.open(root, desc), draft, reference_maps)
        publish(draft, root, desc, report_files(root, desc), {})
    return report_file(root, desc)
