"""Sheets of slices written straight to SVG, for the report.

Most of a report's figures hold only pictures and labels. Matplotlib takes ten times as long over
those as this does.
"""

import base64
import io
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any
from xml.sax.saxutils import escape

from PIL import Image

from lica_nipype.figures.style import FONTS, INK, TEXT_SIZE, fitted_title

_POINTS = 72
_ANCHORS = {"left": "start", "center": "middle", "right": "end"}
_DROPS = {"baseline": 0.0, "center": 0.27, "top": 0.76}
"""How far the baseline lies below a text's anchor, as a share of its size."""
_FEWEST_FOR_JPEG = 2000

is_direct: ContextVar[bool] = ContextVar("is_direct", default=False)


@contextmanager
def drawing_directly() -> Iterator[None]:
    """Make the block's sheets `VectorSheet`s, and not Matplotlib figures."""
    token = is_direct.set(True)
    try:
        yield
    finally:
        is_direct.reset(token)


def as_uri(image: Image.Image, is_lossy: bool) -> str:
    """Return a picture as a data URI. If it `is_lossy` and is not small, that holds a JPEG."""
    file, kind = io.BytesIO(), "png"
    if is_lossy and image.width * image.height >= _FEWEST_FOR_JPEG:
        image.save(file, kind := "jpeg", quality=85, subsampling=0)
    else:
        image.save(file, kind, compress_level=1)
    return f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"


class VectorSheet:
    """Takes the calls that a sheet makes of Matplotlib's axes, in inches from the top left."""

    def __init__(self, width: float, height: float, title: str) -> None:
        self._size, self._texts = (width, height), list[str]()
        self._images: list[tuple[str, Image.Image]] = []
        text, size = fitted_title(title, width)
        self.text(0.006 * width, 0.05, text, va="top", size=size, weight="bold")

    def get_size_inches(self) -> tuple[float, float]:
        return self._size

    def imshow(self, pixels: Any, extent: tuple[float, float, float, float], **_: Any) -> None:
        left, right, bottom, top = (_POINTS * x for x in extent)
        box = f'x="{left:.2f}" y="{top:.2f}" width="{right - left:.2f}" height="{bottom - top:.2f}"'
        self._images.append((box, Image.fromarray(pixels)))

    def text(self, x: float, y: float, text: str, **style: Any) -> None:
        size, angle = style.get("size", TEXT_SIZE), -style.get("rotation", 0)
        fields = {
            "transform": f"translate({_POINTS * x:.2f} {_POINTS * y:.2f}) rotate({angle})",
            "y": f"{size * _DROPS[style.get('va', 'baseline')]:.2f}",
            "text-anchor": _ANCHORS[style.get("ha", "left")],
            "font-size": f"{size:.3g}",
            "font-weight": style.get("weight", "normal"),
            "fill": style.get("color", INK),
        }
        written = " ".join(f'{name}="{value}"' for name, value in fields.items())
        self._texts += [f"<text {written}>{escape(text)}</text>"] * bool(text)

    def svg(self, is_lossy: bool) -> str:
        """Return the sheet as SVG, with its pictures as JPEG if it `is_lossy`."""
        width, height = (round(_POINTS * inches, 2) for inches in self._size)
        pictures = (
            f'<image {box} preserveAspectRatio="none" xlink:href="{as_uri(image, is_lossy)}"/>'
            for box, image in self._images
        )
        head = (
            '<svg xmlns="http://www.w3.org/2000/svg" xmlns:xlink="http://www.w3.org/1999/xlink" '
            f'width="{width}pt" height="{height}pt" viewBox="0 0 {width} {height}" '
            f'font-family="{", ".join(FONTS)}, sans-serif">'
            f'<rect width="{width}" height="{height}" fill="white"/>'
        )
        return "\n".join([head, *pictures, *self._texts, "</svg>\n"])
