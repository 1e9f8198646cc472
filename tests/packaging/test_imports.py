"""What importing the package does to a new interpreter."""

import subprocess
import sys

NIPYPE_STATE = """
import copy, logging, os
os.environ["NO_ET"] = os.environ["NIPYPE_NO_ET"] = "1"
import nipype

def state():
    names = ["", "nipype", "nipype.workflow", "nipype.interface", "nipype.utils"]
    loggers = [(x.level, x.propagate, list(x.handlers)) for x in map(logging.getLogger, names)]
    return copy.deepcopy(nipype.config._sections), loggers, dict(os.environ)

import scipy.stats, sklearn
before = state()
import lica_nipype.cli.command
from lica_nipype.interfaces import *
from lica_nipype.workflows import *
init_participant_wf(), init_group_wf()
print(state() == before)
"""
ESTIMATOR = """
import sys
from lica_nipype import LongitudinalICA
LongitudinalICA()
print(sorted({"nipype", "traits", "nibabel"} & sys.modules.keys()))
"""


def printed(program):
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_no_global_setting_of_nipype_changes():
    assert printed(NIPYPE_STATE) == "True"


def test_the_estimator_imports_no_nipype():
    assert printed(ESTIMATOR) == "[]"
