"""The power of a study that is like a pilot, but of another size."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from scipy import special, stats

from lica_nipype.analysis.contrasts import ContrastResult, run_contrast
from lica_nipype.arrays import FloatArray
from lica_nipype.errors import InputError, collect_warnings, warn
from lica_nipype.images.grid import Mask
from lica_nipype.phrases import some
from lica_nipype.settings import Questions, Testing
from lica_nipype.stats.design.contrasts import FEWEST_PEOPLE, Contrast, make_contrast
from lica_nipype.stats.design.standard import asked_contrasts
from lica_nipype.stats.measures import CLUSTERS, KINDS
from lica_nipype.stats.models.families import Family
from lica_nipype.stats.models.findings import StudyCorrection
from lica_nipype.stats.models.group import GroupModel
from lica_nipype.stats.significance import ALPHA

USUALLY_READ = 0.85
"""Noise shrinks estimated changes. This is the share of a true change that is usually read."""
MAX_PEOPLE = 1_000_000
_HEIGHTS = np.arange(1.9, 10, 0.005)


def _sizes(n_people: Any) -> FloatArray:
    sizes = np.asarray(n_people)
    is_whole = sizes.dtype.kind in "iuf" and sizes.ndim < 2 and (sizes == np.round(sizes)).all()
    if not (is_whole and ((sizes >= 2) & (sizes <= MAX_PEOPLE)).all()):
        raise InputError(
            f"n_people is {n_people!r}: give a whole number from 2 to {MAX_PEOPLE:,}, or a list."
        )
    return sizes.astype(float)


class Pilot:
    """An analysis's tests, resampled once more to find what `p_study` demands of a result."""

    def __init__(self, model: GroupModel, mask: Mask, testing: Testing, asked: Questions) -> None:
        self._model, self._mask, self._results = model, mask, dict[str, ContrastResult]()
        n_resamples = max(testing.n_permutations, Testing().n_permutations)
        self._testing = replace(testing, n_permutations=n_resamples)
        with collect_warnings(quietly=True):
            self._planned = asked_contrasts(model.design, asked)[0]

    def _contrast(self, text: str) -> Contrast:
        if "[" in str(text):
            own = make_contrast(self._model.design, text, text)
            same = (x for x in self._planned if np.array_equal(x.weights, own.weights))
            return next(same, own)
        if found := [x for x in self._planned if x.name == text and not x.omnibus]:
            return found[0]
        known = some((x.name for x in self._planned if not x.omnibus), 20)
        raise InputError(f"No contrast with one effect is called {text}. Give one of {known}.")

    def _result(self, contrast: Contrast) -> ContrastResult:
        if contrast.name not in self._results:
            result = run_contrast(self._model, self._mask, contrast, self._testing)
            self._results[contrast.name] = replace(result, _values=lambda _: None)  # without maps
        return self._results[contrast.name]

    def _needed(self, contrast: Contrast, family: Family) -> float:
        """Return the |z| at which a result of this family has a `p_study` under 0.05."""
        contrasts = {x.name: x for x in (*self._planned, contrast)}
        results = map(self._result, contrasts.values())
        families = {(x.name, kind): own for x in results for kind, own in x._families.items()}
        if not any(x.has_too_few for x in contrasts.values()):
            study = StudyCorrection(families)
            passes = study.p_study(family.of_networks(), _HEIGHTS) < ALPHA
            if passes.any():
                return _HEIGHTS[passes.argmax()]
        warn("The pilot is too small to resample, so Bonferroni's stricter correction is assumed.")
        n_tests = sum(x.counts for x in families.values()) * len(family.names)
        return -special.ndtri(ALPHA / 2 / n_tests)

    def _row(self, contrast: Contrast, measure: str, name: str) -> tuple[Family, Any]:
        if measure == CLUSTERS.name:
            raise InputError(
                "A cluster was picked by its own test, so a pilot cannot give its power. Choose "
                "the region that it lies in, or run the analysis with the place as --rois."
            )
        families = self._result(contrast)._families
        if measure not in families:
            known = some(kind for kind in KINDS if kind in families and kind != CLUSTERS.name)
            raise InputError(f"measure is {measure!r}: choose one of {known}.")
        if name not in (family := families[measure]).names:
            raise InputError(
                f"No tested {measure} is called {name}. Give one of {some(family.names, 30)}."
            )
        index = family.names.index(name)
        if not family.counts or (family.is_artefact is not None and family.is_artefact[index]):
            raise InputError(
                f"The {measure} {name} cannot be a finding, since it holds an artefact or is not "
                "among the tests that were stated. Run the analysis with the tests that you plan."
            )
        if not (row := family.table.iloc[index])["se"] > 0:
            raise InputError(f"{name} has no effect of its own. Choose the region paired with it.")
        return family, row

    def power(
        self, text: str, measure: str, name: str, n_people: Any, effect: float | None
    ) -> FloatArray:
        """Return the chance, for each size of study, that one result's `p_study` is under 0.05."""
        sizes, contrast = _sizes(n_people), self._contrast(text)
        if not (effect is None or (isinstance(effect, Real) and np.isfinite(effect))):
            raise InputError(f"effect is {effect!r}: give a number, in the units of the tables.")
        family, row = self._row(contrast, measure, name)
        if effect is None:
            warn(
                "This power is for the pilot's own effect. An effect that was picked for being "
                "significant is too large, so the study would be too small. Give `effect` as the "
                "smallest that would matter."
            )
        growth = sizes / len(self._model.design.subjects)
        # Each side of a comparison between people costs one degree of freedom, whatever its size.
        freedom = np.maximum((row["df"] + 2) * growth - 2, 1)
        critical = -special.stdtrit(freedom, special.ndtr(-self._needed(contrast, family)))
        size = USUALLY_READ * abs(row["effect"] if effect is None else effect)
        shift = size / row["se"] * np.sqrt(growth)
        return np.where(freedom + 1 > FEWEST_PEOPLE, stats.nct.sf(critical, freedom, shift), 0)
