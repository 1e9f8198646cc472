"""A stored fit: `model.npz`, its sidecar, the unmixed maps and the mask."""

from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from lica_nipype.denoise.meshes import Mesh
from lica_nipype.errors import InputError
from lica_nipype.files import MAX_RECORD_BYTES, read_json
from lica_nipype.images.grid import Mask, SurfaceGrid
from lica_nipype.images.reading import read_mask
from lica_nipype.images.surfaces import CORTICES
from lica_nipype.model.artefacts import MEASURES, Artefacts
from lica_nipype.model.fit import Fit
from lica_nipype.model.mixture import Mixture
from lica_nipype.model.population import Population
from lica_nipype.model.regions import Regions
from lica_nipype.model.variances import Variances
from lica_nipype.model.voxel_scale import VoxelScale
from lica_nipype.store import upgrades
from lica_nipype.store.arrays import as_arrays, from_arrays, read_arrays, write_arrays
from lica_nipype.store.names import Names, group_files, sidecar
from lica_nipype.store.stack import DiskStack
from lica_nipype.store.stored import Checksums, StoredResult
from lica_nipype.store.versions import FORMAT_VERSION, camel_case, check_version, from_camel_case
from lica_nipype.store.writing import write_sidecar

_POPULATION = {
    "maps": "population",
    "map_variances": "population_variance",
    "active_probability": "active_probability",
    "states": "states",
}
"""The names that `model.npz` has for the population's arrays."""


@dataclass(frozen=True)
class FitRecord:
    """The sidecar of `model.npz`."""

    key: str
    """A hash of the reductions, the mask, the fit's settings and lica-nipype's version."""
    desc: str
    is_cifti: bool
    entities: dict[str, str]
    options: dict[str, Any]
    """The settings of denoising and of the fit."""
    visits: list[dict[str, Any]]
    """For each fitted scan: subject, session, built-in covariates, entities, runs' entities."""
    runs: list[dict[str, Any]]
    """The rows of the QC table."""
    n_components: int
    noise_variance: float
    convergence: dict[str, Any]
    units: str
    """The units of the amplitudes."""
    warnings: list[str]
    files: Checksums
    concerns: list[dict[str, Any]] = field(default_factory=list)
    """What the checks of the scans found, each as the fields of a `Concern`."""
    screening: dict[str, int] = field(default_factory=dict)
    """The numbers of runs that came denoised, and of volumes that were blank or pure noise."""
    networks: dict[str, Any] = field(default_factory=dict)
    """With --networks, the `Analysis` or `Template` that they came from."""
    format_version: int = FORMAT_VERSION
    """The format of the fit's own files. Testing the fit again does not change it."""


@dataclass(frozen=True)
class StoredFit(StoredResult):
    """A fit in the output folder or draft `root`. Its arrays are read when first used."""

    root: Path
    record: FitRecord

    @classmethod
    def open(cls, path: Path) -> "StoredFit":
        """Open a fit, given the path of `model.npz` or of its sidecar."""
        path = sidecar(path)
        content = read_json(path, MAX_RECORD_BYTES)
        check_version(content, path)
        try:
            record = from_camel_case(FitRecord, upgrades.fit_record(content))
        except (KeyError, TypeError):
            raise InputError(f"{path} is not a whole record. Run the analysis again.") from None
        return cls(path.parents[3 if "cohort" in record.entities else 2], record)

    @classmethod
    def beside(cls, decomposition: Path) -> "StoredFit":
        """Open the fit of the analysis that has this decomposition file."""
        name = decomposition.name.replace("_decomposition.", "_model.")
        return cls.open(decomposition.with_name(name))

    @property
    def folder(self) -> Path:
        return self.root

    @property
    def names(self) -> Names:
        return Names(self.root, self.record.desc, self.record.is_cifti, self.record.entities)

    def save_record(self) -> None:
        description = "The fitted model, from which contrasts are tested without a refit."
        content = camel_case(asdict(self.record))
        write_sidecar(self.names.group("model"), description, **content)

    @property
    def mask_file(self) -> Path:
        """The mask's path as recorded. Release 0.1.0 left a template's cohort out of it."""
        return self.root / next(n for n in self.record.files if "_mask." in n and ".nii" in n)

    @cached_property
    def mask(self) -> Mask:
        """The analysis mask, with the meshes of --surfaces if the fit had them."""
        self.check(self.mask_file)
        mask, path = read_mask(self.mask_file), self.names.group("surfaces")
        if str(path.relative_to(self.root)) not in self.record.files:
            return mask
        assert isinstance(mask.grid, SurfaceGrid)
        a = read_arrays(path)
        meshes = {name: Mesh(a[f"{name}_points"], a[f"{name}_triangles"]) for name in CORTICES}
        return Mask(SurfaceGrid(mask.grid.axis, meshes), mask.inside)

    def need_people(self) -> None:
        """Refuse an export of the group level alone, which has no visits."""
        if not self.record.visits:
            raise InputError(
                f"{self.root} is an export of the group level alone, and this needs each person's "
                "values. Ask for an export with people=True."
            )

    @cached_property
    def fit(self) -> Fit:
        self.need_people()
        a = upgrades.fit_arrays(read_arrays(self.names.group("model")), self.record)
        path = self.names.group("unmixed")
        measures: Any = {x: a.get(f"artefact_{x}") for x in MEASURES}
        parts = {
            "unmixed": DiskStack.open(path, self.record.files[str(path.relative_to(self.root))]),
            "population": Population(
                **{field: a[name] for field, name in _POPULATION.items()},
                variances=Variances(a["subject_variance"], a["scan_variance"]),
                mixture=from_arrays(Mixture, a, "mixture_"),
            ),
            "regions": from_arrays(Regions, a, "region_"),
            "scale": from_arrays(VoxelScale, a, "scale_"),
            "artefacts": Artefacts(a[x], measures) if (x := "artefact_reasons") in a else None,
        }
        return upgrades.fit(from_arrays(Fit, a | parts), self.record)


def save_arrays(names: Names, fit: Fit) -> None:
    """Write `model.npz`, which holds all of a fit's arrays except the unmixed maps."""
    own, judged = fit.population, fit.artefacts
    plain: Any = dict.fromkeys(("unmixed", "population", "regions", "artefacts"))
    arrays = as_arrays(replace(fit, **plain)) | as_arrays(fit.regions, "region_")
    arrays |= {name: getattr(own, field) for field, name in _POPULATION.items()}
    arrays |= {f"{name}_variance": values for name, values in vars(own.variances).items()}
    arrays |= as_arrays(own.mixture, "mixture_")
    measures = {"reasons": judged.reasons, **judged.measures} if judged else {}
    arrays |= {f"artefact_{name}": values for name, values in measures.items()}
    write_arrays(names.group("model"), **arrays)


def save_meshes(names: Names, mask: Mask) -> None:
    """Keep the meshes of --surfaces with the fit, so that it opens without the user's files."""
    if meshes := getattr(mask.grid, "own_meshes", None):
        parts = "points", "triangles"
        arrays = {
            f"{k}_{part}": getattr(mesh, part) for k, mesh in meshes.items() for part in parts
        }
        write_arrays(names.group("surfaces"), **arrays)
        write_sidecar(names.group("surfaces"), "The meshes that --surfaces gave.")


def fits_in(root: Path, desc: str = "*") -> list[StoredFit]:
    """Return the fits in an output folder, skipping those whose records cannot be read."""
    found = []
    for path in sorted(group_files(root, f"*_desc-{desc}_model.json")):
        with suppress(InputError):
            found.append(StoredFit.open(path))
    return found
