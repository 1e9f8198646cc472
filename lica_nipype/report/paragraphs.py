"""What the paragraphs of the methods text share."""

from lica_nipype.report.citations import WORKS
from lica_nipype.report.context import Context


class Paragraphs:
    """A writer of paragraphs about one analysis. It adds the works that it cites to `cited`."""

    def __init__(self, context: Context, cited: set[str]) -> None:
        self._context, self._settings, self._cited = context, context.description.settings, cited
        self._is_first_format = context.record.format_version == 1

    def _cite(self, *keys: str) -> str:
        self._cited.update(keys)
        return f"({'; '.join(WORKS[key].short for key in keys)})"
