"""The command's options in a file."""

from pathlib import Path
from typing import Any

from lica_nipype.cli.options import OPTIONS
from lica_nipype.errors import InputError, Problems
from lica_nipype.files import read_options
from lica_nipype.progress import log
from lica_nipype.store.upgrades import is_older_settings_file
from lica_nipype.store.versions import check_version


def _as_meant(content: dict[Any, Any], path: Path) -> dict[Any, Any]:
    """Return a file's options. Before format version 4, settings.json had no version or scale."""
    if "FormatVersion" in content:
        check_version(content, path)
        return {name: value for name, value in content.items() if name != "FormatVersion"}
    if path.suffix == ".json" and is_older_settings_file(content):
        log.info(f"{path} is from a release before 0.4.0, so it means --voxel-scale none")
        return {"voxel_scale": "none"} | content
    return content


def read_config(path: Path) -> dict[str, Any]:
    """Read a --config-file, whose keys are the long options, with dashes or underscores."""
    content = read_options(path, "TOML")
    if not isinstance(content, dict):
        raise InputError(f"{path} holds no options. Write one name and value for each.")
    content = _as_meant(content, path)
    options = {str(name).lstrip("-").replace("-", "_"): value for name, value in content.items()}
    problems = Problems()
    for name, value in options.items():
        option = OPTIONS.get(name)
        items = (
            value
            if isinstance(value, list) and option and (option.default == () or option.repeats)
            else [value]
        )
        if option is None or name == "config_file":
            problems.add(f"{path}: there is no option called {name!r}. See lica-nipype --help.")
        elif value is None:
            continue
        elif isinstance(option.default, bool) and not isinstance(value, bool):
            problems.add(f"{path}: {name} is {value!r}. Give true or false.")
        elif not all(isinstance(item, str | int | float) for item in items):
            problems.add(
                f"{path}: {name} holds a {type(value).__name__}. Give it as on the command line."
            )
        elif option.default is None and not (option.bounds or isinstance(value, list)):
            options[name] = str(value)
    problems.raise_any()
    return options
