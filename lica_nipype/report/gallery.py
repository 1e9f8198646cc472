"""Saving figures as SVG files, and embedding them in the page."""

import base64
import io
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from PIL import Image

from lica_nipype.figures.look import NARROWEST, looking
from lica_nipype.figures.style import as_print, as_svg, styling
from lica_nipype.figures.vector import VectorSheet, as_uri, drawing_directly
from lica_nipype.processes import forked_results
from lica_nipype.progress import track
from lica_nipype.store.writing import atomic

_PNG = re.compile(r"data:image/png;base64,([^\"]+)")
_ESCAPES = {letter: f"%{ord(letter):02X}" for letter in '%#"<>&\n\t'}
"""What a data URI in an attribute cannot hold. The percent sign comes first."""


@dataclass
class Shown:
    """A figure embedded in the page, with its size in pixels. `Gallery.draw` fills it in."""

    name: str | None
    source: str = ""
    """The image as a data URI."""
    width: int = 0
    height: int = 0


def _as_jpeg(found: re.Match[str]) -> str:
    """Re-encode an embedded PNG as JPEG, unless it has transparency."""
    image = Image.open(io.BytesIO(base64.b64decode(found[1])))
    is_opaque = image.convert("RGBA").getchannel("A").getextrema()[0] == 255
    return as_uri(image.convert("RGB"), True) if is_opaque else found[0]


def _render(draw: Callable[[], Figure], name: str | None, as_png: bool) -> dict[str, Any]:
    """Return the fields of `Shown`, with slices as JPEG, and the lossless `files` by name."""
    with drawing_directly():
        figure: Figure | VectorSheet = draw()
    if isinstance(figure, VectorSheet):
        svg, files = figure.svg(True), {f"{name}.svg": figure.svg(False).encode()} if name else {}
    else:
        svg = as_svg(figure)
        files = {f"{name}.svg": svg.encode()} if name else {}
        if as_png:
            files[f"{name}.png"] = as_print(figure)
        svg = _PNG.sub(_as_jpeg, svg[svg.index("<svg") :])
        svg = re.sub(r"image-rendering: ?[\w-]+;?", "", re.sub(r"\s*\n\s*", " ", svg))
    width, height = (round(140 * inches) for inches in figure.get_size_inches())
    for letter, escaped in _ESCAPES.items():
        svg = svg.replace(letter, escaped)
    return {"source": f"data:image/svg+xml,{svg}", "width": width, "height": height, "files": files}


class Gallery:
    """Gathers the page's figures and its other slow parts, and then makes them side by side."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._wanted: list[tuple[dict[str, Any], Callable[[], dict[str, Any]]]] = []

    def defer(self, job: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """Return an empty dictionary, which `draw` fills with what `job` returns."""
        self._wanted.append(({}, job))
        return self._wanted[-1][0]

    def __call__(
        self, name: str | None, draw: Callable[..., Figure], *arguments: Any, as_png: bool = False
    ) -> Shown:
        """Ask for the figure `draw(*arguments)`. Given a `name`, it is also saved in the folder."""
        job = partial(_render, partial(draw, *arguments), name, as_png)
        self._wanted.append((vars(shown := Shown(name)), job))
        return shown

    def for_phones(self, draw: Callable[..., Figure], *arguments: Any) -> Shown:
        """Ask for a figure that is laid out for a narrow screen."""

        def narrow() -> Figure:
            with looking({"width": NARROWEST}, ["width"]):
                return draw(*arguments)

        return self(None, narrow)

    @styling()
    def draw(self) -> None:
        """Make everything that was asked for."""
        results = forked_results([job for _, job in self._wanted])
        made = track(results, len(self._wanted), "Drawing the report", "figures")
        for (target, _), found in zip(self._wanted, made, strict=True):
            for name, content in found.pop("files", {}).items():
                with atomic(self._folder / name) as temporary:
                    temporary.write_bytes(content)
            target.update(found)
