"""What a SLURM job runs: one node. It leaves a report, a small JSON file, beside its log.

This replaces the script that Nipype writes for a job, which exits with status 0 when the node
fails and cannot have a quotation mark in its path.
"""

import json
import logging
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

from nipype.utils.filemanip import loadpkl

from lica_nipype.plugins.failures import Failure
from lica_nipype.plugins.heap import reuse_freed_memory
from lica_nipype.plugins.nodes import forward_records, quiet_nipype, replay_record, run_node
from lica_nipype.plugins.resources import allowed_cpus
from lica_nipype.progress import log
from lica_nipype.store.writing import write_text

REPORTED_FAILURE = 3
"""The exit status of a job whose node failed, and whose report says why."""
_LOG_TAIL_BYTES = 20_000


def command(pyscript: Path, log_file: Path) -> list[str]:
    """Return the command that runs the node which Nipype pickled beside `pyscript`."""
    pickled = pyscript.with_name(f"node_{pyscript.stem.removeprefix('pyscript_')}.pklz")
    level = max(log.getEffectiveLevel(), logging.DEBUG)
    program = f"from {__name__} import main; main()"
    return [sys.executable, "-c", program, str(pickled), str(log_file), str(level)]


def report_of(log_file: Path) -> Path:
    """Return the path of the report of the job that has this log."""
    return log_file.with_suffix(".json")


def has_succeeded(log_file: Path) -> bool:
    """Return whether the job has reported that its node succeeded."""
    path = report_of(log_file)
    return path.exists() and not json.loads(path.read_text())["failure"]


def replay_report(log_file: Path) -> Failure | None:
    """Log what the job logged, and return its failure if it had one."""
    report = json.loads(report_of(log_file).read_text())
    for record in report["records"]:
        replay_record(record | {"progress": None})
    return Failure(**report["failure"]) if report["failure"] else None


def tail(log_file: Path) -> str:
    """Return the end of a job's log, for a crash file."""
    try:
        with log_file.open("rb") as file:
            file.seek(max(0, log_file.stat().st_size - _LOG_TAIL_BYTES))
            return f"The end of {log_file}:\n{file.read().decode(errors='replace')}"
    except OSError:
        return "The job wrote no log.\n"


def main() -> None:
    """Run the job, with the arguments that `command` gave it."""
    pickled, log_file, level = sys.argv[1:]
    records: list[dict[str, Any]] = []
    forward_records(records.append)
    log.addHandler(logging.StreamHandler())
    log.setLevel(int(level))
    reuse_freed_memory()
    with quiet_nipype():
        task = loadpkl(pickled)
        node = task["node"]
        failure = run_node(node, min(node.n_procs, allowed_cpus()), task["updatehash"])
    if failure:
        print(failure.cause, failure.details, sep="\n", file=sys.stderr)
    report = {"records": records, "failure": failure and asdict(failure)}
    write_text(report_of(Path(log_file)), json.dumps(report))
    sys.exit(REPORTED_FAILURE if failure else 0)
