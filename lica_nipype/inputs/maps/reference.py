"""The names of the maps in a user's `--reference-maps`."""

import re
from pathlib import Path

from lica_nipype.errors import InputError
from lica_nipype.images.reading import ImageFile
from lica_nipype.inputs.tables.reading import read_table, warn_of_encoding
from lica_nipype.store.names import sidecar


def map_names(file: ImageFile) -> list[str]:
    """Name the maps from a table beside the image, or from a CIFTI file's axis, or by number."""
    table = sidecar(file.path).with_suffix(".tsv")
    names = list(file.map_names) or [""] * file.n_volumes
    if table.is_file():
        names = [name for _, name in sorted(listed_names(table).items())]
        if len(names) != file.n_volumes:
            raise InputError(
                f"{table} must have a column called name, with a row for each of the "
                f"{file.n_volumes} maps in {file.path.name}. Mend it, or remove it."
            )
    return [name or f"reference map {number}" for number, name in enumerate(names, 1)]


def listed_names(path: Path, needs_index: bool = False) -> dict[int, str]:
    """Read a table's column `name`, by its column `index` or, if it has none, by row."""
    table = read_table(path, ["name"])
    name, index = table.find("name"), table.find("index")
    if name is None or (needs_index and index is None):
        return {}
    if shifted := [row.line for row in table.rows if table.overflows(row)]:
        raise InputError(f"{path}, line {shifted[0]}: more cells than columns. Quote the name.")
    names = table.column(name)
    if odd := table.encoding_assumed and [text for text in names if not text.isascii()]:
        warn_of_encoding(path, odd[0])
    if index is None:
        return dict(enumerate(names))
    whole = (re.fullmatch(r"(\d{1,9})(\.0*)?", text) for text in table.column(index))
    numbers = {int(found[1]): own for found, own in zip(whole, names, strict=True) if found}
    if len(numbers) != len(names):
        raise InputError(f"{path}: index must give each row a whole number of its own. Mend it.")
    return numbers
