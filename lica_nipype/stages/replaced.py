"""Warning, before any work, of how a run will differ from the analysis that it replaces."""

from collections.abc import Sequence
from pathlib import Path

from lica_nipype.errors import warn
from lica_nipype.inputs.maps.networks import open_source
from lica_nipype.labels import visit_name
from lica_nipype.phrases import some
from lica_nipype.settings import Fitting
from lica_nipype.store.fits import fits_in

_NUMBERS = (
    "The networks, and so their numbers (IC01, IC02, ...), may change: check any "
    "--test-components, and scripts that choose a network by number. Another --desc keeps the old "
    "analysis beside the new."
)


def warn_of_replacement(
    root: Path, desc: str, fitting: Fitting, stored: Sequence[str] = ()
) -> None:
    """Warn of other networks, and name the `stored` visits, without images, that are new to it."""
    for old in (fit.record for fit in fits_in(root, desc)):
        scale = old.options["voxel_scale"]
        if old.format_version == 1 or scale != fitting.voxel_scale:
            older = "by release 0.1.0" if old.format_version == 1 else f"with --voxel-scale {scale}"
            warn(f"This run replaces an analysis {older} with a new fit. {_NUMBERS}")
        is_projected = fitting.projects and "Analysis" in old.networks
        if is_projected and open_source(fitting).record.key != old.networks["Key"]:
            warn(
                f"The networks in {fitting.networks} are not those of the analysis that this run "
                f"replaces: their source has been fitted again, or is another. {_NUMBERS}"
            )
        had = {visit_name(visit["subject"], visit["session"]) for visit in old.visits}
        if added := [name for name in stored if name not in had]:
            warn(
                f"These stored visits were not in the analysis that this run replaces: "
                f"{some(added, 50)}. If they were removed on purpose, give --exclude, or delete "
                f"their folders in {root}."
            )
