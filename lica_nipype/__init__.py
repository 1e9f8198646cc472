"""Longitudinal independent component analysis (L-ICA) of fMRI."""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lica_nipype.errors import InputError, LicaWarning
    from lica_nipype.estimator import LongitudinalICA
    from lica_nipype.results import load_results

__version__ = "0.7.0"
__all__ = ["InputError", "LicaWarning", "LongitudinalICA", "load_results"]

# Resolved on first use, so that `lica-nipype --help` does not wait for NumPy.
_HOMES = {
    "InputError": "errors",
    "LicaWarning": "errors",
    "LongitudinalICA": "estimator",
    "load_results": "results",
}

# Without these, Nipype asks a server for its latest version.
os.environ.setdefault("NO_ET", "1")
os.environ.setdefault("NIPYPE_NO_ET", "1")


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
