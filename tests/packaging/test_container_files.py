"""The Boutiques descriptor and the image's pins. `make image` tries the image itself."""

import configparser
import json
import runpy
import shlex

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
