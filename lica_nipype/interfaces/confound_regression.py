"""The interface that turns confounds, censoring and a filter into each run's temporal operator."""

import re
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, OutputMultiObject, TraitedSpec, traits

from lica_nipype.errors import warn
from lica_nipype.images.cifti import is_series
from lica_nipype.inputs.scans.runs import plan_run
from lica_nipype.interfaces.base import with_settings
from lica_nipype.interfaces.runs import RunInputs, RunInterface
from lica_nipype.settings import Denoising
from lica_nipype.stages.denoise import RunInput, denoise_run, write_denoised
from lica_nipype.store.names import sidecar
from lica_nipype.store.writing import write_maps, write_text


@with_settings(Denoising)
class _Inputs(RunInputs):
    """The inputs are the runs' files and the settings of denoising."""


class _Outputs(TraitedSpec):
    operator_files = OutputMultiObject(File(exists=True), desc="each run's temporal operator")
    censoring_files = OutputMultiObject(File(exists=True), desc="each run's TSV of kept volumes")
    n_dimensions = OutputMultiObject(traits.Int, desc="the dimensions left in each run")
    denoised_files = OutputMultiObject(File(exists=True), desc="the usable runs, if asked for")
    mean_files = OutputMultiObject(File(exists=True), desc="the mean image that each of them lost")


class ConfoundRegression(RunInterface):
    """Work out each run's temporal operator, for `PPCAWhitening` to apply.

    The operator is one projection that removes dummy and censored volumes, confounds and
    filtered frequencies together. No voxel is read unless the denoised images are asked for. A
    run that is too short, or that moves too much, gets an operator that marks it as unusable.

    Parameters
    ----------
    bold_files : list of path-like
        Preprocessed runs, as NIfTI or CIFTI.
    confounds_files, mask_files, sidecar_files : list of path-like, optional
        Each run's confounds, brain mask and JSON sidecar, in the order of `bold_files`.
    outliers_files : list of path-like, optional
        XCP-D's tables of censored volumes. Its tables of motion go in `confounds_files`.
    write_denoised : bool
        Whether to also write the denoised and smoothed images.
    **inputs
        The command's denoising options, with underscores. `help()` lists them.

    Returns
    -------
    operator_files, censoring_files, n_dimensions : list
        For each run: its operator, a TSV that has 1 where a volume is kept, and the number of
        dimensions that denoising leaves.
    denoised_files, mean_files : list of str
        With `write_denoised`, the images of the usable runs, and the means that they lost.

    Examples
    --------
    >>> run = ConfoundRegression(
    ...     bold_files=bold_files[0], confounds_files=confounds_files[0], nuisance_regressors="24P"
    ... ).run()
    >>> run.outputs.operator_files.endswith("_operator.npz")
    True
    """

    input_spec = _Inputs
    output_spec = _Outputs

    def _work(self, root: Path, folder: Path) -> dict[str, Any]:
        denoising = self._section(Denoising)
        names = "operator_files", "censoring_files", "n_dimensions", "denoised_files", "mean_files"
        outputs: dict[str, list[Any]] = {name: [] for name in names}
        stems: set[str] = set()
        for files, mask in zip(self._run_files(), self._masks(), strict=True):
            bold, run = files.bold, plan_run(files, denoising)
            warn(*run.warnings)
            stem = re.sub(r"(_desc-[^_]+)?(_bold)?$", "", sidecar(bold).stem)
            stem += f"_run-{len(stems) + 1}" if stem in stems else ""
            stems.add(stem)
            operator, censoring = folder / f"{stem}_operator.npz", folder / f"{stem}_censoring.tsv"
            run.save(operator)
            kept = run.nuisance.kept[run.present].tolist()
            write_text(censoring, "kept\n" + "".join(f"{x:d}\n" for x in kept))
            made = [operator, censoring, run.record.n_dimensions]
            if self.inputs.write_denoised and not run.record.excluded:
                kinds = (".dtseries.nii", ".dscalar.nii") if is_series(bold) else (".nii.gz",) * 2
                series = root / f"{stem}_desc-licaDenoised_bold{kinds[0]}"
                mean = root / f"{stem}_desc-licaDenoised_boldref{kinds[1]}"
                denoised = denoise_run(RunInput(bold, mask, run), self._smoothing(bold))
                write_denoised(series, denoised, self._smoothing(bold))
                write_maps(mean, denoised.mask, denoised.means[1], ["mean"])
                made += [series, mean]
            for name, value in zip(outputs, made, strict=False):
                outputs[name].append(value)
        return {name: values for name, values in outputs.items() if values}
