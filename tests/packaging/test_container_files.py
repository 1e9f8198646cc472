"""The Boutiques descriptor and the image's pins. `make image` tries the image itself."""

import configparser
import json
import runpy
import shlex
import subprocess
import sys

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from lica_nipype.cli.parser import build_parser
from tests.execution.commands import REPOSITORY

CONTAINER = REPOSITORY / "container"
DESCRIPTOR = CONTAINER / "boutiques.json"


def test_the_descriptor_is_current():
    generated = runpy.run_path(str(CONTAINER / "descriptor.py"))["descriptor"]()
    assert json.loads(DESCRIPTOR.read_text()) == generated, "Run: make descriptor"


def test_boutiques_accepts_the_descriptor_and_the_parser_its_command(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    import boutiques

    boutiques.validate(str(DESCRIPTOR))
    given = {
        "bids_dir": "my study",
        "output_dir": "out",
        "analysis_level": "group",
        "participant_label": ["01", "02"],
        "formula": "group + age",
        "contrast": ["a: [group=x] - [group=y]", "b: [age=71] - [age=70]"],
        "surfaces": ["left.surf.gii", "my right.surf.gii"],
        "fd_thresh": 0.3,
        "n_states": 2,
        "no_report": True,
    }
    simulated = boutiques.execute("simulate", str(DESCRIPTOR), "-i", json.dumps(given))
    program, *words = shlex.split(simulated.shell_command)
    assert program == "lica-nipype"
    assert given.items() <= vars(build_parser().parse_args(words)).items()


def test_the_pins_satisfy_the_package():
    lines = (CONTAINER / "requirements.txt").read_text().splitlines()
    pins = dict(line.split("==") for line in lines if not line.startswith("#"))
    setup = configparser.ConfigParser()
    setup.read(REPOSITORY / "setup.cfg")
    for needed in map(Requirement, setup["options"]["install_requires"].strip().splitlines()):
        pinned = pins.get(canonicalize_name(needed.name))
        assert pinned and pinned in needed.specifier, f"{needed} is not pinned. Run: make pins"


def test_a_user_with_no_name_and_no_home_gets_as_far_as_the_inputs(tmp_path):
    nameless = "import pwd; pwd.getpwuid = {}.pop; from lica_nipype.cli.run import *; exit(main())"
    command = [sys.executable, "-c", nameless, tmp_path / "absent", tmp_path / "out", "group"]
    done = subprocess.run(command, env={}, capture_output=True, text=True)
    assert done.returncode == 2 and "absent" in done.stderr
