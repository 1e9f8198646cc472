"""The tutorial's commands and code, run in order as a reader would run them."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd

PAGE = (Path(__file__).parents[2] / "docs/tutorial.md").read_text()


def test_the_tutorial_leads_to_its_figure_and_its_sentence(tmp_path):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    printed = ""
    for kind, code in re.findall(r"```(sh|python)\n(.*?)```", PAGE, re.DOTALL):
        command = ["sh", "-ec", code] if kind == "sh" else [sys.executable, "-c", code]
        done = subprocess.run(
            command, cwd=tmp_path, env=os.environ | {"PATH": path}, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        printed += " ".join((done.stdout + done.stderr).split())
    assert "Warning" not in printed and "8 networks in" in printed
    place = r"(precuneus|cingulate cortex) at \(.{5,15}\) mm"
    assert re.search(rf"1\. In the default mode network, .{{20,60}} {place} fell by", printed)
    assert list(tmp_path.glob("out/figures/desc-lica/finding-1_*.png"))
    assert (tmp_path / "trajectories.pdf").stat().st_size > 5000
    assert pd.read_csv(tmp_path / "precuneus.csv").participant_id.nunique() == 32
