"""A program that was written for an earlier release keeps working."""

import json
from pathlib import Path

from tests.packaging.released import public_interface


def test_every_released_name_argument_default_and_flag_remains():
    released = json.loads(Path(__file__).with_name("released.json").read_text())
    assert sorted(set(released) - set(public_interface())) == []
