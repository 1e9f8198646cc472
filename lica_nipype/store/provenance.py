"""The versions of the other software that an analysis rests on."""

import platform
from collections.abc import Iterable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

from lica_nipype.errors import InputError
from lica_nipype.files import read_json
from lica_nipype.phrases import printable

_LIBRARIES = "numpy", "scipy", "numba", "pandas", "scikit-learn", "nibabel", "nilearn", "nipype"
_MOST_PIPELINES, _LONGEST = 10, 100


def library_versions() -> dict[str, str]:
    """Return the versions of Python and of the libraries that compute our results."""
    return {"python": platform.python_version()} | {name: version(name) for name in _LIBRARIES}


def input_pipelines(folders: Iterable[Path]) -> list[dict[str, str]]:
    """Return the `Name` and `Version` of the other programs that made these derivatives."""
    found = {}
    for folder in folders:
        with suppress(InputError):
            content = read_json(folder / "dataset_description.json")
            makers = content.get("GeneratedBy") or [content.get("PipelineDescription")]
            if content.get("DatasetType") != "derivative" and "PipelineDescription" not in content:
                continue
            for maker in makers if isinstance(makers, list) else ():
                if isinstance(maker, dict) and maker.get("Name") not in (None, "lica-nipype"):
                    keys = (key for key in ("Name", "Version") if maker.get(key))
                    own = {key: printable(str(maker[key]))[:_LONGEST] for key in keys}
                    found[tuple(own.values())] = own
    return list(found.values())[:_MOST_PIPELINES]
