"""The interface that tests a fit and writes the finished derivatives."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import Directory, File, TraitedSpec, traits

from lica_nipype.interfaces.base import DesignInputs, StageInterface, with_settings
from lica_nipype.settings import SETTINGS, Questions, Settings, Testing
from lica_nipype.stages.test import analyse
from lica_nipype.store import drafts
from lica_nipype.store.dataset import check_desc, check_ours
from lica_nipype.store.fits import StoredFit
from lica_nipype.variants import family_of, variants_of


@with_settings(Questions, Testing, "reliability", "atlas", "reference_maps")
class _Inputs(DesignInputs):
    model_file = File(exists=True, mandatory=True, desc="from EMFit")
    keep_fit = traits.Bool(
        True, usedefault=True, desc="leave EMFit's own outputs in place for other nodes to read"
    )
    warnings = traits.List(traits.Str, desc="earlier warnings, to record with the analysis's own")
    provenance = traits.Dict(desc="settings of earlier steps, to record with the analysis's own")


class _Outputs(TraitedSpec):
    output_dir = Directory(exists=True, desc="the derivatives folder, which load_results opens")
    decomposition_file = File(exists=True, desc="the analysis's description; it changes with it")
    components_file = File(exists=True, desc="population maps")
    mask_file = File(exists=True, desc="the analysis mask")
    statmap_files = traits.List(File(exists=True), desc="every statistical map")
    table_files = traits.List(File(exists=True), desc="every table of the group")


class Inference(StageInterface):
    """Test contrasts on a fit, and write the whole analysis as BIDS derivatives.

    An earlier analysis of the same `desc` in `output_dir` is replaced once the new one is whole.

    Parameters
    ----------
    model_file : path-like
        The fit, from `EMFit`.
    covariates : path-like, optional
        The table of covariates. Without it, the tables under `table_roots` are read.
    output_dir : path-like, optional
        The derivatives folder. By default the files stay in the node's folder.
    **inputs
        The command's options for the design, the contrasts and the tests; `help()` lists them.

    Returns
    -------
    output_dir : str
        The derivatives folder, which `load_results` opens.
    decomposition_file : str
        The description of the analysis, which `load_results` opens too. Connect your own nodes to
        this: it changes whenever the analysis does, which Nipype cannot see of a folder.
    components_file, mask_file : str
        The population maps and the analysis mask.
    statmap_files, table_files : list of str
        Every statistical map, and every table of the group.

    Examples
    --------
    >>> tests = Inference(
    ...     model_file=model_file, formula="group", table_roots=[bids_dir], n_permutations=0
    ... ).run()
    >>> tests.outputs.decomposition_file.endswith("_desc-lica_decomposition.json")
    True
    """

    input_spec = _Inputs
    output_spec = _Outputs

    def _work(self, root: Path, folder: Path) -> dict[str, Any]:
        source = StoredFit.open(Path(self.inputs.model_file).absolute())
        names = self.inputs.copyable_trait_names()
        own = {name: self._given(name) for name in SETTINGS if name in names}
        own |= {x: Path(own[x]).absolute() for x in ("atlas", "reference_maps", "rois") if own[x]}
        settings = Settings.from_options(self._given("provenance", {}) | own)
        desc = settings.outputs.desc
        check_ours(root)
        with drafts.sole_use(root, desc):
            check_desc(root, desc, source.record.entities)
            known = self._given("warnings", [])
            stored, files = analyse(
                source, settings, self._tables(), root, known, self._inventory()
            )
            drafts.clear(root, desc, keep=source.root if self.inputs.keep_fit else None)
        _clear_variants(root, settings)
        files = [path for path in files if path.name.startswith("tpl-") and path.suffix != ".json"]
        return {
            "output_dir": root,
            "decomposition_file": stored.names.group("decomposition"),
            "components_file": stored.names.group("components"),
            "mask_file": stored.mask_file,
            "statmap_files": [path for path in files if "_statmap." in path.name],
            "table_files": [path for path in files if path.suffix == ".tsv"],
        }


def _clear_variants(root: Path, settings: Settings) -> None:
    """Remove the hidden fits of the variants that are no longer asked for."""
    asked = {variant.settings.outputs.desc for variant in variants_of(settings)}
    pattern = drafts.drafts_folder(root, f"{family_of(settings.outputs.desc)}*")
    for desc in {x.name.removeprefix("desc-") for x in pattern.parent.glob(pattern.name)} - asked:
        with drafts.sole_use(root, desc):
            drafts.clear(root, desc)
