"""A tiny study, and the real command in a forked process, which spares it the imports."""

import json
import multiprocessing
import os
import shutil
import sys
import tempfile
import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import pytest

from lica_nipype.cli.run import main
from lica_nipype.simulate import simulate, write_study

REPOSITORY = Path(__file__).parents[2]
PEOPLE = 6
CONTRAST = "gap: [group=patient] - [group=control]"
SETTINGS = {
    "n_components": 3,
    "n_restarts": 2,
    "n_permutations": 20,
    "formula": "group",
    "contrast": [CONTRAST],
    "no_report": True,
}
OPTIONS = ["-n", "3", "--n-restarts", "2", "--n-permutations", "20", "--formula", "group"]
OPTIONS += ["--contrast", CONTRAST, "--no-report"]
PATIENCE = 240


def _serve(arguments, output, prepare):
    sys.stdout = sys.stderr = open(output.fileno(), "w", buffering=1, closefd=False)  # noqa: SIM115
    if prepare:
        prepare()
    sys.exit(main(arguments))


class Command:
    """A started run. `prepare` is called in its process first; `options` add to the usual ones."""

    def __init__(self, study, out, *options, level="group", usual=OPTIONS, prepare=None):
        arguments = [study, out, level, "-w", out.with_name("work"), *usual, *options]
        self._output = tempfile.TemporaryFile()  # noqa: SIM115
        self.process = multiprocessing.get_context("fork").Process(
            target=_serve, args=(list(map(str, arguments)), self._output, prepare)
        )
        self.process.start()

    @property
    def said(self):
        return os.pread(self._output.fileno(), 10**7, 0).decode()

    def ends(self, *statuses):
        """Wait for one of these exit statuses, 0 by default, and return what was printed."""
        self.process.join(PATIENCE)
        status = self.process.exitcode
        self.process.kill()
        with self._output:
            said = self.said
        assert status in (statuses or (0,)), f"exit status {status}:\n{said}"
        return said


def run(study, out, *options, status=0, **others):
    return Command(study, out, *options, **others).ends(status)


def eventually(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "what the test waits for never came"
        time.sleep(0.01)


def contents(out, pattern="*"):
    """Every output's bytes, apart from logs and from where the study is."""
    found = {}
    for path in sorted(out.glob(f"[st][up][bl]-*/**/{pattern}")):
        if path.name.endswith(("_decomposition.json", "_model.json")):
            found[str(path.relative_to(out))] = json.loads(path.read_text()) | {"Tables": None}
        elif path.is_file():
            found[str(path.relative_to(out))] = path.read_bytes()
    assert found, f"{out} holds no {pattern}"
    return found


def differences(out, other, pattern="*", same_inputs=True):
    """Without `same_inputs`, the ledger of what lay under the inputs may differ."""
    ours, theirs = contents(out, pattern), contents(other, pattern)
    for found in () if same_inputs else (ours, theirs):
        for name in [x for x in found if x.endswith(("_ledger.tsv", "_qc.json"))]:
            del found[name]
        for name in (x for x in found if x.endswith("_decomposition.json")):
            found[name] |= {"Ledger": None}
    return sorted(name for name in ours | theirs if ours.get(name) != theirs.get(name))


def leftovers(out):
    """Hidden files, apart from the empty ones that are locked."""
    hidden = [*out.glob(".lica/**/*"), *out.rglob("*.part"), *out.rglob("*.old")]
    return [path for path in hidden if path.is_file() and path.parent.name != "locks"]


@dataclass(frozen=True)
class Tiny:
    """The study and its analysis by MultiProc. Tests change only copies of them."""

    study: Path
    out: Path

    def copy_of_study(self, folder):
        return shutil.copytree(self.study, folder / "study")

    def copy_of_out(self, folder):
        return shutil.copytree(self.out, folder / "out")


@cache
def _tiny(base):
    folder = Path(tempfile.mkdtemp(prefix="tiny", dir=base))
    sizes = {"n_subjects": PEOPLE, "n_visits": 2, "n_networks": 3, "n_volumes": 100}
    write_study(simulate(voxel_size=16, dropout=0, motion=0.5, **sizes), folder / "study", 1)
    # One run in this process loads what the command imports late, for every later fork.
    here = [folder / "study", folder / "first", "group", "-w", folder / "work", *OPTIONS]
    assert main([*map(str, here), "--plugin", "Linear"]) == 0
    run(folder / "study", folder / "out", "--nprocs", 2)
    return Tiny(folder / "study", folder / "out")


@pytest.fixture(scope="session")
def tiny(tmp_path_factory):
    return _tiny(tmp_path_factory.getbasetemp())


def zero_a_quarter(path):
    """Damage a file as a broken transfer does, which keeps its size, date and both its ends."""
    content, before = bytearray(path.read_bytes()), path.stat()
    quarter = len(content) // 4
    content[2 * quarter : 3 * quarter] = bytes(quarter)
    path.write_bytes(content)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def inputs(study, ending, subject="*"):
    """fMRIPrep's files, such as those that end in `preproc_bold.nii.gz`, in order."""
    return sorted(map(str, study.glob(f"derivatives/fmriprep/sub-{subject}/*/func/*{ending}")))
