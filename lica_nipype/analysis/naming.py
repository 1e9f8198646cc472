"""The names of a fit's networks, and the components that a user means by a name."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from lica_nipype.arrays import FloatArray
from lica_nipype.declarations import flag
from lica_nipype.errors import InputError, warn
from lica_nipype.images.naming import Naming, by_coordinates, by_reference
from lica_nipype.images.reading import ImageFile
from lica_nipype.inputs.maps.reference import map_names
from lica_nipype.labels import component_names
from lica_nipype.phrases import listed, some
from lica_nipype.settings import MAX_COMPONENTS, Testing
from lica_nipype.stats.models.components import components_called, is_number, marked_artefacts
from lica_nipype.store.fits import StoredFit

COMPONENT_OPTIONS = "keep_components", "exclude_components", "test_components"


def name_maps(stored: StoredFit, population: FloatArray, reference: str | None) -> Naming:
    """Name all components after the maps in `reference`, or else after bundled coordinates."""
    mask, space = stored.mask, stored.record.entities.get("space")
    if not reference:
        return by_coordinates(population, mask, space)
    file = ImageFile.open(Path(reference))
    return by_reference(population, mask, space, file, map_names(file))


def _called(written: str, naming: Naming, option: str) -> list[str]:
    """Return the components that one name fits. Warn of several; a name that fits none fails."""
    components = component_names(len(naming.names))
    found = [components[index] for index in components_called(written, naming.names)]
    if not found:
        known = [f"{name} ({x})" for x, name in zip(components, naming.names, strict=True) if name]
        others = f"The names are {some(known, MAX_COMPONENTS)}." if known else "None has a name."
        raise InputError(
            f"{option} {written!r} fits no network. {naming.why_not or others} A component can "
            f"also be given by its number, from 1 to {len(components)}."
        )
    if len(found) > 1:
        warn(f"{option} {written!r} fits {listed(found)}, and all of them are taken.")
    return found


def by_number(testing: Testing, stored: StoredFit, naming: Callable[[], Naming]) -> Testing:
    """Return the settings with each network's name replaced by the components that it fits.

    An artefact has no name, except for --keep-components, which goes by what it resembles.
    """
    naming = cache(naming)
    for option in COMPONENT_OPTIONS:
        found: Any = []
        for text in getattr(testing, option):
            if is_number(text):
                found.append(text)
            elif option == "keep_components":
                found += _called(text, naming(), flag(option))
            else:
                networks = naming().without(marked_artefacts(stored.fit, testing))
                found += _called(text, networks, flag(option))
        testing = replace(testing, **{option: found})
    return testing
