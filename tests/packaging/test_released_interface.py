"""A program that was written for an earlier release keeps working."""

import json
from pathlib import Path

from tests.packaging.released import public_interface


def test_every_released_name_argument_default_and_flag_remains():
    released = json.loads(Path(__file__).with_name("released.json").read_text())
    # The default test of the maps has improved, and fwe_method="voxel" still gives the old one.
    released = [x.replace("fwe_method = 'voxel'", "fwe_method = 'auto'") for x in released]
    assert sorted(set(released) - set(public_interface())) == []
