"""The report of a finished analysis."""

from pathlib import Path

from lica_nipype.bids.locks import locked
from lica_nipype.results import load_results


def write_report(root: Path, desc: str, reference_maps: str | None, n_threads: int) -> Path:
    """No run can replace the analysis meanwhile, so the page never mixes two."""
    load_results(root, desc)  # refuses a folder without the analysis before a lock is left in it
    from lica_nipype.report import build_report  # Matplotlib is slow to import

    with locked(root, f"results-{desc}"):
        return build_report(load_results(root, desc, n_jobs=n_threads), reference_maps)
