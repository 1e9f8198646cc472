"""The `plot_` methods of `Results`. Matplotlib is slow to import, so each imports what it needs."""

from contextlib import AbstractContextManager
from functools import cached_property
from typing import TYPE_CHECKING, Any

from lica_nipype.analysis.contrasts import ContrastResult
from lica_nipype.analysis.opened import Analysis
from lica_nipype.analysis.thresholds import Thresholded
from lica_nipype.errors import InputError
from lica_nipype.phrases import some

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from lica_nipype.report.context import Context

_OF_MAPS = "threshold", "vmax", "cut_coords", "cmap"


def _looking(options: dict[str, Any], *known: str) -> AbstractContextManager[None]:
    from lica_nipype.figures.look import looking

    return looking(options, ("width", "ax", *known))


class Plots:
    """An analysis's figures. The manual's page on the report describes their `options`."""

    _analysis: Analysis

    @cached_property
    def _figures(self) -> "Context":
        from lica_nipype.report.context import Context

        return Context.of(self._analysis)

    def _thresholded(self, contrast: str | ContrastResult, correction: str | None) -> Thresholded:
        if isinstance(contrast, ContrastResult):
            return Thresholded(contrast, correction)
        if contrast not in (stored := self._analysis.contrasts):
            known = f"one of {some(stored, 20)}, or " if stored else ""
            raise InputError(f"No contrast is called {contrast}. Give {known}what `test` returns.")
        return Thresholded(stored[contrast], correction)

    def _indices(self, *components: int | str | None) -> list[int]:
        return [k for x in components if x is not None for k in self._figures.indices(x)]

    def plot_components(self, *components: int | str, **options: Any) -> "Figure":
        """Draw the population maps.

        Parameters
        ----------
        *components : int or str
            Numbers from 1, names such as "IC03", or networks' names. The default is all.
        **options
            `width`, `ax`, `threshold`, `vmax`, `cut_coords` and `cmap`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from lica_nipype.figures.maps import plot_components

        with _looking(options, *_OF_MAPS):
            return plot_components(
                self._figures, self._indices(*components or self._figures.components)
            )

    def plot_predictions(self, component: int | str, **options: Any) -> "Figure":
        """Draw a network's predicted maps, by the formula's first term and by visit.

        Parameters
        ----------
        component : int or str
            A number from 1, a name such as "IC03", or a network's name.
        **options
            `width`, `ax`, `threshold`, `vmax`, `cut_coords` and `cmap`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from lica_nipype.figures.maps import plot_predictions

        with _looking(options, *_OF_MAPS):
            return plot_predictions(self._figures, self._figures.index(component))

    def plot_trajectories(
        self, component: int | str, *, along: str | None = None, **options: Any
    ) -> "Figure":
        """Draw a network's regions over visits: predictions, 95% intervals and each person.

        Parameters
        ----------
        component : int or str
            A number from 1, a name such as "IC03", or a network's name. A region's name, such as
            "IC03_R1", draws that region alone.
        along : str, optional
            A numeric variable of the model, such as "age" or "within(score)", in place of visits.
        **options
            `width`, `ax` and `colors`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from lica_nipype.figures.charts import plot_trajectories

        regions, only = self._figures.regions, None
        if len(named := regions[regions["name"] == component]):
            component = named["component"].item()
            only = (
                regions["name"][regions["component"] == component]
                .tolist()
                .index(named["name"].item())
            )
        with _looking(options, "colors"):
            return plot_trajectories(self._figures, self._figures.index(component), along, only)

    def plot_strength(
        self, *components: int | str, along: str | None = None, **options: Any
    ) -> "Figure":
        """Draw each network's amplitude over visits: predictions, 95% intervals and each person.

        Parameters
        ----------
        *components : int or str
            As for `plot_components`. The default is all but the artefacts.
        along : str, optional
            As for `plot_trajectories`.
        **options
            `width`, `ax` and `colors`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from lica_nipype.figures.charts import plot_strength

        with _looking(options, "colors"):
            return plot_strength(self._figures, along, self._indices(*components))

    def plot_contrast(
        self,
        contrast: str | ContrastResult,
        *,
        correction: str | None = None,
        component: int | str | None = None,
        stat: str = "z",
        **options: Any,
    ) -> "Figure":
        """Draw a contrast's significant voxels, or those whose size exceeds `threshold`.

        Parameters
        ----------
        contrast : str or ContrastResult
            The name of a stored contrast, or what `test` returns.
        correction : {"fwe", "fdr", "none"}, optional
            Significance is judged at 0.05 or, with "none", at 0.001. The default is the report's.
        component : int or str, optional
            The network to draw. The default is every one that has such voxels.
        stat : {"z", "effect"}
            The map that is drawn, and to which `threshold` applies.
        **options
            `width`, `ax`, `threshold`, `vmax`, `cut_coords` and `cmap`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from lica_nipype.report.plots import plot_contrast

        if correction and options.get("threshold") is not None:
            raise InputError("`threshold` takes the place of `correction`. Give one of them.")
        with _looking(options, *_OF_MAPS):
            test = self._thresholded(contrast, correction)
            return plot_contrast(self._figures, test, self._indices(component) or None, stat)

    def plot_connectivity(
        self,
        contrast: str | ContrastResult | None = None,
        *,
        correction: str | None = None,
        **options: Any,
    ) -> "Figure":
        """Draw the mean correlation between networks or, given a contrast, its z for each pair.

        Parameters
        ----------
        contrast : str or ContrastResult
            The name of a stored contrast, or what `test` returns.
        correction : {"fwe", "fdr", "none"}, optional
            Significance is judged at 0.05 or, with "none", at 0.001. The default is the report's.
        **options
            `width`, `ax`, `vmax` and `cmap`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from lica_nipype.report.plots import charts, plot_connectivity

        with _looking(options, "vmax", "cmap"):
            if contrast is None:
                return charts.plot_connectivity(self._figures)
            return plot_connectivity(self._figures, self._thresholded(contrast, correction))

    def plot_quality(self) -> "Figure":
        """Draw each run's motion, dimensions, coverage and fit, and how the fit converged.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from lica_nipype.figures.quality import plot_quality

        return plot_quality(self._figures)
