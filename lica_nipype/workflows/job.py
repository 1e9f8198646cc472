"""What a SLURM job runs: one node, leaving a report beside the file that held it."""

import json
import logging
import os
import pickle
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

from lica_nipype.progress import log
from lica_nipype.workflows.resources import allowed_cpus
from lica_nipype.workflows.steps import THREAD_VARIABLES, forward_records, quiet_nipype, run_node

#: The exit status of a job whose node failed, and which has said why in its report.
REPORTED_FAILURE = 3


def report_path(task: Path) -> Path:
    return task.with_suffix(".json")


def main(task: Path, level: int) -> int:
    records: list[dict[str, Any]] = []
    forward_records(records.append)
    log.addHandler(logging.StreamHandler())
    log.setLevel(level)
    node = pickle.loads(task.read_bytes())
    threads = max(1, min(node.n_procs, allowed_cpus()))
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, str(threads)))
    with quiet_nipype():
        failure = run_node(node, threads)
    if failure:
        print(failure.cause, failure.details, sep="\n", file=sys.stderr)
    partial = task.with_suffix(".partial")
    partial.write_text(json.dumps({"records": records, "failure": failure and asdict(failure)}))
    partial.replace(report_path(task))
    return REPORTED_FAILURE if failure else 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), int(sys.argv[2])))
