"""The temporal side of denoising."""

import re
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, InputMultiObject, OutputMultiObject, TraitedSpec, traits
from nipype.utils.misc import flatten

from lica_nipype.bids.fingerprint import fingerprint, key_of
from lica_nipype.bids.names import sidecar
from lica_nipype.bids.writing import write_text
from lica_nipype.interfaces.base import Inputs, Step, option, optional_files
from lica_nipype.stages.denoising import denoise_run, write_denoised
from lica_nipype.stages.operators import RunFiles, prepare_run


class _Inputs(Inputs):
    bold_files = InputMultiObject(File(exists=True), mandatory=True, desc="preprocessed runs")
    confounds_files = optional_files("fMRIPrep's confounds")
    sidecar_files = optional_files("JSON with the RepetitionTime, if not the one beside the image")
    mask_files = optional_files("brain masks, for the denoised images")
    repetition_time = traits.Float(desc="seconds between volumes, in place of the sidecars'")
    nuisance_regressors = option("nuisance_regressors")
    fd_thresh = option("fd_thresh")
    dummy_scans = option("dummy_scans")
    min_time = option("min_time")
    lower_bpf = option("lower_bpf")
    upper_bpf = option("upper_bpf")
    smoothing = option("smoothing")
    write_denoised = option("write_denoised")

    def get_hashval(self, hash_method: str | None = None) -> tuple[Any, str]:
        """Nipype hashes neither the files' names nor the sidecars that are found beside them."""
        described, digest = super().get_hashval(hash_method)
        runs = [Path(path) for path in flatten(self.bold_files or [])]  # a MapNode nests them
        is_given = self.sidecar_files and all(flatten(self.sidecar_files))
        found = [] if is_given else [fingerprint(sidecar(run)) for run in runs]
        return described, key_of(digest, [run.name for run in runs], found)


class _Outputs(TraitedSpec):
    operator_files = OutputMultiObject(
        File(exists=True), desc="each run's operator, for PPCAWhitening"
    )
    censoring_files = OutputMultiObject(
        File(exists=True), desc="a TSV for each run: 1 where a volume is kept"
    )
    n_dimensions = OutputMultiObject(traits.Int, desc="the dimensions left in each run")
    denoised_files = OutputMultiObject(
        File(exists=True), desc="on request, the usable runs, denoised and smoothed"
    )


class ConfoundRegression(Step):
    """Work out what denoising keeps of each run: dummy frames, censoring, confounds and filter.

    It reads no voxel unless the denoised images are asked for. A run that is too short or moves
    too much gets an operator that says so.
    """

    input_spec = _Inputs
    output_spec = _Outputs

    def _work(self, root: Path, folder: Path) -> dict[str, Any]:
        denoising = self._settings().denoising
        outputs: dict[str, list[Any]] = {name: [] for name in _Outputs().copyable_trait_names()}
        files = map(self._companions, ("bold_files", "confounds_files", "sidecar_files"))
        stems: set[str] = set()
        for bold, confounds, metadata, mask in zip(*files, self._masks(), strict=True):
            assert bold is not None
            metadata = metadata or (sidecar(bold) if sidecar(bold).is_file() else None)
            run = prepare_run(
                RunFiles(bold, confounds, metadata, self._given("repetition_time")), denoising
            )
            stem = re.sub(r"(_desc-[^_]+)?(_bold)?$", "", sidecar(bold).stem)
            stem += f"_run-{len(stems) + 1}" if stem in stems else ""
            stems.add(stem)
            operator, censoring = folder / f"{stem}_operator.npz", folder / f"{stem}_censoring.tsv"
            run.save(operator)
            write_text(
                censoring, "kept\n" + "".join(f"{kept:d}\n" for kept in run.operator.kept.tolist())
            )
            outputs["operator_files"].append(operator)
            outputs["censoring_files"].append(censoring)
            outputs["n_dimensions"].append(run.operator.n_dimensions)
            if self.inputs.write_denoised and not run.record.excluded:
                is_cifti = bold.name.endswith(".dtseries.nii")
                path = (
                    root
                    / f"{stem}_desc-licaDenoised_bold{'.dtseries.nii' if is_cifti else '.nii.gz'}"
                )
                write_denoised(
                    path, denoise_run(bold, mask, run, 0 if is_cifti else denoising.smoothing), run
                )
                outputs["denoised_files"].append(path)
        return {name: values for name, values in outputs.items() if values}
