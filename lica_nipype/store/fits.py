"""A stored fit: `model.npz`, its sidecar, the unmixed maps and the mask."""

import zipfile
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from lica_nipype.denoise.meshes import Mesh
from lica_nipype.errors import InputError
from lica_nipype.files import read_json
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
from lica_nipype.store.names import Names, group_files, sidecar
from lica_nipype.store.stack import DiskStack
from lica_nipype.store.versions import FORMAT_VERSION, camel_case, check_version, from_camel_case
from lica_nipype.store.writing import write_arrays, write_sidecar

MAX_RECORD_BYTES = 2**29
_PARTS = {"region": Regions, "scale": VoxelScale}
_NOT_PLAIN = ("unmixed", "population", "regions", "scale", "artefacts")
_PLAIN_ARRAYS = [item.name for item in fields(Fit) if item.name not in _NOT_PLAIN]
"""The fields of a `Fit` that `model.npz` holds under their own names."""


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
    files: dict[str, int]
    """The size of each file that belongs to the fit."""
    screening: dict[str, int] = field(default_factory=dict)
    """The numbers of runs that came denoised, and of volumes that were blank or pure noise."""
    networks: dict[str, Any] = field(default_factory=dict)
    """With --networks, the `Analysis` or `Template` that they came from."""
    format_version: int = FORMAT_VERSION
    """The format of the fit's own files. Testing the fit again does not change it."""


@dataclass(frozen=True)
class StoredFit:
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
            record = from_camel_case(FitRecord, content)
        except TypeError:
            raise InputError(f"{path} is not a whole record. Run the analysis again.") from None
        # Before format version 4, voxels stayed in the scanner's units.
        record = replace(record, options={"voxel_scale": "none"} | record.options)
        return cls(path.parents[3 if "cohort" in record.entities else 2], record)

    @property
    def names(self) -> Names:
        return Names(self.root, self.record.desc, self.record.is_cifti, self.record.entities)

    def save_record(self) -> None:
        description = "The fitted model, from which contrasts are tested without a refit."
        content = camel_case(asdict(self.record))
        write_sidecar(self.names.group("model"), description, **content)

    def is_whole(self) -> bool:
        """Return whether every file of the fit exists and has its recorded size."""
        paths = ((self.root / name, size) for name, size in self.record.files.items())
        return all(path.is_file() and path.stat().st_size == size for path, size in paths)

    @property
    def mask_file(self) -> Path:
        """The mask's path as recorded. Release 0.1.0 left a template's cohort out of it."""
        return self.root / next(n for n in self.record.files if "_mask." in n and ".nii" in n)

    @cached_property
    def mask(self) -> Mask:
        """The analysis mask, with the meshes of --surfaces if the fit had them."""
        mask, path = read_mask(self.mask_file), self.names.group("surfaces")
        if str(path.relative_to(self.root)) not in self.record.files:
            return mask
        assert isinstance(mask.grid, SurfaceGrid)
        a = self._arrays("surfaces")
        meshes = {name: Mesh(a[f"{name}_points"], a[f"{name}_triangles"]) for name in CORTICES}
        return Mask(SurfaceGrid(mask.grid.axis, meshes), mask.inside)

    def _arrays(self, kind: str = "model") -> dict[str, Any]:
        path = self.names.group(kind)
        try:
            with np.load(path, allow_pickle=False) as file:
                return dict(file)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{path} cannot be read ({error}). Run the analysis again.") from None

    @cached_property
    def fit(self) -> Fit:
        a = self._arrays()
        population = Population(
            a["population"],
            a["population_variance"],
            a["active_probability"],
            a["states"],
            Variances(a["subject_variance"], a["scan_variance"]),
            Mixture(a["mixture_weights"], a["mixture_means"], a["mixture_variances"]),
        )
        unmixed = DiskStack.open(self.names.group("unmixed"))
        regions, scale = (_part(a, prefix, kind) for prefix, kind in _PARTS.items())
        artefacts = None
        if "artefact_reasons" in a:
            artefacts = Artefacts(a["artefact_reasons"], {x: a[f"artefact_{x}"] for x in MEASURES})
        older: dict[str, Any] = {  # what stands in for the arrays that a fit may lack
            **dict.fromkeys(("noise_gains", "template_r", "present", "map_noise")),
            "signal_scales": a["amplitudes"],
            "missing": np.empty((2, 0), np.int32),
        }
        plain = {name: (older | a)[name] for name in _PLAIN_ARRAYS}
        parts: dict[str, Any] = {"regions": regions, "scale": scale, "artefacts": artefacts}
        return Fit(unmixed=unmixed, population=population, **parts, **plain)


def _part(arrays: dict[str, Any], prefix: str, kind: type) -> Any:
    """Build the dataclass `kind` from the arrays named with `prefix`, or None if there are none."""
    names = [f"{prefix}_{item.name}" for item in fields(kind)]
    return kind(*(arrays[name] for name in names)) if names[0] in arrays else None


def save_arrays(names: Names, fit: Fit) -> None:
    """Write `model.npz`, which holds all of a fit's arrays except the unmixed maps."""
    population = fit.population
    arrays: dict[str, Any] = {
        "population": population.maps,
        "population_variance": population.map_variances,
        "active_probability": population.active_probability,
        "states": population.states,
        "subject_variance": population.variances.subject,
        "scan_variance": population.variances.scan,
        **{f"mixture_{name}": values for name, values in vars(population.mixture).items()},
        **{name: getattr(fit, name) for name in _PLAIN_ARRAYS if getattr(fit, name) is not None},
    }
    for prefix, part in zip(_PARTS, (fit.regions, fit.scale), strict=True):
        arrays |= {f"{prefix}_{name}": x for name, x in (vars(part) if part else {}).items()}
    if fit.artefacts:
        own = {"reasons": fit.artefacts.reasons, **fit.artefacts.measures}
        arrays |= {f"artefact_{name}": values for name, values in own.items()}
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
