"""The report of a finished analysis."""

from pathlib import Path

from lica_nipype.results import load_results


def write_report(root: Path, desc: str, reference_maps: str | None, n_threads: int) -> Path:
    from lica_nipype.report import build_report  # Matplotlib is slow to import

    return build_report(load_results(root, desc, n_jobs=n_threads), reference_maps)
