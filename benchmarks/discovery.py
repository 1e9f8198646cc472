"""Time the finding of a large study's runs, covariates and visit order.

Usage: python benchmarks/discovery.py [--people 1000] [--folder DIR]

The study is empty files with fMRIPrep's names. Give --folder to try a network disk.
"""

import argparse
import tempfile
import time
from pathlib import Path

from lica_nipype.bids.covariates import load_covariates
from lica_nipype.bids.discovery import discover
from lica_nipype.bids.visits import order_visits
from lica_nipype.settings import Selection

SESSIONS = ("bl", "m12", "m24")
SPACES = ("MNI152NLin2009cAsym_res-2", "MNI152NLin6Asym_res-2", "T1w")
IN_EACH_SPACE = (
    *("boldref.nii.gz", "desc-preproc_bold.nii.gz", "desc-preproc_bold.json"),
    *("desc-brain_mask.nii.gz", "desc-brain_mask.json"),
)
ENDINGS = (
    *("desc-confounds_timeseries.tsv", "desc-confounds_timeseries.json"),
    *(f"space-{space}_{ending}" for space in SPACES for ending in IN_EACH_SPACE),
)


def write_study(root: Path, n_people: int) -> None:
    people = [f"sub-{index:04}" for index in range(n_people)]
    times = "".join(f"ses-{label}\t{2020 + i}-01-01\n" for i, label in enumerate(SESSIONS))
    for person in people:
        for session in SESSIONS:
            folder = root / person / f"ses-{session}" / "func"
            folder.mkdir(parents=True)
            for ending in ENDINGS:
                (folder / f"{person}_ses-{session}_task-rest_{ending}").touch()
        (root / person / f"{person}_sessions.tsv").write_text(f"session_id\tacq_time\n{times}")
    rows = "".join(f"{name}\t{'AB'[i % 2]}\t{60 + i % 30}\n" for i, name in enumerate(people))
    (root / "participants.tsv").write_text(f"participant_id\tgroup\tage\n{rows}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=1000)
    parser.add_argument("--folder", type=Path, help="where the temporary study is written")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        write_study(Path(folder), arguments.people)
        start = time.perf_counter()
        dataset = discover(Path(folder), Selection())
        found = time.perf_counter()
        visits = [(run.subject, run.session) for run in dataset.runs]
        order = order_visits(visits, roots=dataset.table_roots)
        covariates = load_covariates(visits, ["group", "age"], roots=dataset.table_roots)
        end = time.perf_counter()
    complete = sum(bool(run.mask and run.confounds and run.sidecar) for run in dataset.runs)
    print(
        f"{complete} complete runs among {len(visits) * len(ENDINGS)} files: {found - start:.1f} s"
    )
    print(
        f"{len(covariates)} rows of covariates, and the order {order.labels}: {end - found:.1f} s"
    )
    print(f"In all: {end - start:.1f} s (target: under 30 s for 1,000 people)")


if __name__ == "__main__":
    main()
