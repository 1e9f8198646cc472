"""Saving figures as SVG files, and embedding them in the page."""

import base64
import io
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

from matplotlib.figure import Figure
from PIL import Image

from lica_nipype.figures.style import as_print, as_svg
from lica_nipype.processes import forked_results
from lica_nipype.progress import track
from lica_nipype.store.writing import atomic

_PNG = re.compile(r"data:image/png;base64,([^\"]+)")
_SMALL_PNG = 4000


@dataclass
class Shown:
    """A figure embedded in the page, with its size in pixels. `Gallery.draw` fills it in."""

    source: str = ""
    """The image as a data URI."""
    width: int = 0
    height: int = 0


def _as_jpeg(found: re.Match[str]) -> str:
    """Re-encode an embedded PNG as JPEG, unless it is small or has transparency."""
    image = Image.open(io.BytesIO(base64.b64decode(found[1])))
    if len(found[1]) < _SMALL_PNG or image.convert("RGBA").getchannel("A").getextrema()[0] != 255:
        return found[0]
    file = io.BytesIO()
    image.convert("RGB").save(file, "JPEG", quality=85, subsampling=0)
    return "data:image/jpeg;base64," + base64.b64encode(file.getvalue()).decode()


def _render(
    draw: Callable[[], Figure], name: str | None, as_png: bool
) -> tuple[Shown, dict[str, bytes]]:
    """Return a figure for the page, with its slices as JPEG, and its lossless files by name."""
    figure = draw()
    svg = as_svg(figure)
    files = {f"{name}.svg": svg.encode()} if name else {}
    if as_png:
        files[f"{name}.png"] = as_print(figure)
    svg = _PNG.sub(_as_jpeg, svg[svg.index("<svg") :])
    svg = re.sub(r"image-rendering: ?[\w-]+;?", "", re.sub(r"\s*\n\s*", " ", svg))
    width, height = (round(140 * inches) for inches in figure.get_size_inches())
    return Shown("data:image/svg+xml," + quote(svg, safe=" /:=;,+()"), width, height), files


class Gallery:
    """Gathers the page's figures, and then draws them side by side."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._wanted: list[tuple[Shown, Callable[[], tuple[Shown, dict[str, bytes]]]]] = []

    def __call__(
        self, name: str | None, draw: Callable[..., Figure], *arguments: Any, as_png: bool = False
    ) -> Shown:
        """Ask for the figure `draw(*arguments)`. Given a `name`, it is also saved in the folder."""
        self._wanted.append((Shown(), partial(_render, partial(draw, *arguments), name, as_png)))
        return self._wanted[-1][0]

    def draw(self) -> None:
        """Draw every figure that was asked for."""
        results = forked_results([job for _, job in self._wanted])
        drawn = track(results, len(self._wanted), "Drawing the report", "figures")
        for (shown, _), (found, files) in zip(self._wanted, drawn, strict=True):
            vars(shown).update(vars(found))
            for name, content in files.items():
                with atomic(self._folder / name) as temporary:
                    temporary.write_bytes(content)
