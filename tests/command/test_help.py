import re

import pytest

from lica_nipype.cli.options import OPTIONS
from lica_nipype.cli.run import main
from lica_nipype.declarations import flag
from lica_nipype.settings import SETTINGS


def test_help_is_short_and_help_all_lists_every_flag(capsys):
    shown = {}
    for option in ("-h", "--help-all"):
        with pytest.raises(SystemExit, match="0"):
            main([option])
        shown[option] = set(
            re.findall(r"^  (?:-\w.*?, )?(--[\w-]+)", capsys.readouterr().out, re.M)
        )
    assert {"--formula", "--help-all"} < shown["-h"] < shown["--help-all"] and len(shown["-h"]) < 20
    assert set(map(flag, OPTIONS)) < shown["--help-all"]
    assert SETTINGS.keys() <= OPTIONS.keys()
