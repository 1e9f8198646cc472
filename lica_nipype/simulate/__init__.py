"""Studies with known truth. docs/simulation.md describes the presets and their options."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lica_nipype.simulate.options import PRESETS, PaperOptions, resolve_options

if TYPE_CHECKING:
    from lica_nipype.simulate.dataset import write_study
    from lica_nipype.simulate.study import Scan, Study

__all__ = ["PRESETS", "Scan", "Study", "simulate", "write_study"]

# Resolved on first use, so that `lica-simulate --help` does not wait for NumPy.
_HOMES = {"Scan": "study", "Study": "study", "write_study": "dataset"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def simulate(preset: str = "realistic", **options: Any) -> "Study":
    """Lay out a study. Its images are made one at a time, by `Study.scan`."""
    resolved = resolve_options(preset, options)
    if isinstance(resolved, PaperOptions):
        from lica_nipype.simulate.paper import paper_study

        return paper_study(preset, resolved)
    from lica_nipype.simulate.realistic import realistic_study

    return realistic_study(preset, resolved)
