"""--networks: finding the analysis or the template, and checking that it suits the study."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lica_nipype.arrays import BoolArray, FloatArray
from lica_nipype.declarations import flag
from lica_nipype.errors import InputError, warn
from lica_nipype.images.grid import Grid, Mask, SurfaceGrid, check_resamplable, mask_on, on_mask
from lica_nipype.images.reading import ImageFile
from lica_nipype.labels import parse_entities, with_cohort
from lica_nipype.model.templates import check_maps, upright
from lica_nipype.phrases import some
from lica_nipype.settings import Fitting, Sample
from lica_nipype.store.fits import StoredFit
from lica_nipype.store.keys import fingerprint
from lica_nipype.store.names import group_files
from lica_nipype.store.reductions import VisitRecord

_LEAST_COVERED = 0.25


def resolved(fitting: Fitting, is_scale_given: bool = False) -> Fitting:
    """Return the settings with the number of networks, and the scale, that --networks gives."""
    if fitting.networks is None:
        return fitting
    if not fitting.projects:
        return fitting.for_networks(ImageFile.open(Path(fitting.networks)).n_volumes, True)
    record = open_source(fitting).record
    what = f"the networks in {fitting.networks}"
    fitting = fitting.on_scale_of(record.options["voxel_scale"], what, is_scale_given)
    return fitting.for_networks(record.n_components, "Template" in record.networks)


def open_source(fitting: Fitting) -> StoredFit:
    """Open the analysis that defined the networks, given a folder or its decomposition file."""
    path = Path(fitting.networks or "")
    files = [path] if path.is_file() else sorted(group_files(path, "*_decomposition.json"))
    if not files or not files[0].name.endswith("_decomposition.json"):
        raise InputError(
            f"--networks {path} is neither a folder with a finished analysis nor a .nii or .nii.gz "
            "image. Give the OUTPUT_DIR of a `group` run, or a template."
        )
    found = list(map(StoredFit.beside, files))
    found = [x for x in found if "Analysis" not in x.record.networks] or found
    found = [x for x in found if x.record.desc == "lica"] or found
    if len(found) > 1:
        raise InputError(
            f"{path} holds several analyses ({some(x.record.desc for x in found)}). Give "
            "--networks the _decomposition.json file of one."
        )
    found[0].need_people()
    if "Analysis" not in (origin := found[0].record.networks):
        return found[0]
    first = Path(origin["Analysis"])
    if first.is_file() and (source := StoredFit.beside(first)).record.key == origin["Key"]:
        return source
    raise InputError(
        f"The networks of {path} came from {first}, which has moved or changed. Give --networks "
        "the folder that holds that analysis."
    )


def check_mask(fitting: Fitting, sample: Sample) -> None:
    """Refuse --mask beside a finished analysis, which has its own."""
    if fitting.projects and sample.mask:
        raise InputError("--networks FOLDER keeps that analysis's mask. Leave out --mask.")


def check_source(source: StoredFit, records: Sequence[VisitRecord], root: Path, desc: str) -> None:
    """Refuse visits that cannot be projected on an analysis, and warn of those that differ."""
    theirs = with_cohort(source.record.entities)
    if (source.root.resolve(), source.record.desc) == (root.resolve(), desc):
        raise InputError(
            f"This run would replace the analysis in {root} that --networks names. Give another "
            "--desc, or another OUTPUT_DIR."
        )
    for record in records:
        ours = with_cohort(record.entities)
        spaces = [
            ("CIFTI" if is_cifti else "NIfTI", *(x.get(key) for key in ("space", "cohort")))
            for x, is_cifti in ((theirs, source.record.is_cifti), (ours, record.is_cifti))
        ]
        if any(a and b and a != b for a, b in zip(*spaces, strict=True)):
            there, here = (" ".join(filter(None, space)) for space in spaces)
            raise InputError(
                f"The networks in {source.root} are in another space ({there}) than {record.name} "
                f"({here}). Preprocess the study in that space, and choose it with --space."
            )
        if ("space" in theirs) != ("space" in ours):
            warn(
                f"Only one of this study and {source.root} names its space. Check that they agree."
            )
        used = source.record.options
        if record.voxel_scale != used["voxel_scale"]:
            raise InputError(
                f"The networks in {source.root} have --voxel-scale {used['voxel_scale']}, and "
                f"{record.name} was reduced with {record.voxel_scale}. Reduce it again from its "
                "images, with --networks."
            )
        if odd := [
            f"{flag(k)} {used[k]}" for k, x in record.denoising.items() if used.get(k, x) != x
        ]:
            warn(
                f"The denoising differs from that of the networks in {source.root}, which had "
                f"{' '.join(odd)}. Tests within this study hold, but do not compare its values "
                "with that analysis's."
            )


@dataclass(frozen=True)
class Template:
    """Published maps on their own grid."""

    path: Path
    grid: Grid
    maps: FloatArray

    @classmethod
    def open(cls, path: Path) -> "Template":
        """Read a template, in which a value that is not finite counts as 0."""
        file = ImageFile.open_whole(path)
        maps = np.nan_to_num(file.read(), False, 0, 0, 0)
        check_maps(maps, f"The template {path}")
        if len(maps) == 1 and len(np.unique(maps)) > 2 and (maps == maps.round()).all():
            raise InputError(
                f"The template {path} looks like an atlas of labels. Give a 4D image with a volume "
                "for each network."
            )
        return cls(path, file.grid, maps)

    def describe(self) -> dict[str, str | None]:
        return {"Template": str(self.path), "Key": fingerprint(self.path)}

    def check_space(self, grid: Grid, space: str | None) -> None:
        """Refuse a template that cannot be put on `grid`, and warn if it names another space."""
        if not (isinstance(self.grid, SurfaceGrid) and _share_a_mesh(self.grid, grid)):
            remedy = "Give a template of the scans' file format and mesh"
            check_resamplable(self.grid, self.path, grid, "the scans", remedy)
        named = parse_entities(self.path.name)
        if space and (own := named.get("space", named.get("tpl", space))) != space:
            warn(f"The template {self.path} is in {own}, but the scans are in {space}.")

    def on(self, mask: Mask) -> tuple[FloatArray, BoolArray]:
        """Return the maps on a mask, upright, and whether it holds enough of each one's peaks."""
        self.check_space(mask.grid, None)
        if isinstance(self.grid, SurfaceGrid) and isinstance(mask.grid, SurfaceGrid):
            index = {place: number for number, place in enumerate(_places(self.grid))}
            columns = np.array([index.get(place, -1) for place in _places(mask.grid)])[mask.inside]
            maps = np.where(columns >= 0, self.maps[:, columns], 0)
            inside = np.isin(np.arange(self.grid.size), columns)
        else:
            everywhere = Mask(self.grid, np.ones(self.grid.size, bool))
            maps = np.nan_to_num(on_mask(self.maps, everywhere, mask))
            inside = mask_on(mask, self.grid).inside
        peaks = (np.abs(own) > 0.5 * np.abs(own).max() for own in self.maps)
        is_covered = np.array([inside[own].mean() >= _LEAST_COVERED for own in peaks])
        if not is_covered.any():
            raise InputError(
                f"No map of the template {self.path} lies inside the analysis mask. Check that it "
                "is in the scans' space."
            )
        return upright(maps), is_covered


def _share_a_mesh(ours: SurfaceGrid, theirs: Grid) -> bool:
    if not isinstance(theirs, SurfaceGrid):
        return False
    sizes = ours.axis.nvertices
    return all(sizes.get(name, size) == size for name, size in theirs.axis.nvertices.items())


def _places(grid: SurfaceGrid) -> list[tuple[object, ...]]:
    """Return a key for each grayordinate, by which it can be found in another CIFTI file."""
    columns = grid.describe(np.arange(grid.size))
    structures = columns.pop("structure")
    numbers = np.nan_to_num(np.column_stack(list(columns.values())), nan=-1e6).round(1)
    return [(name, *own) for name, own in zip(structures, numbers.tolist(), strict=True)]
