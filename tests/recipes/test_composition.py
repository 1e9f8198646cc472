"""The command's graph is made of the public interfaces, and takes a user's own nodes."""

import json
import logging
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from nipype import Function, Node, Workflow

from lica_nipype import InputError, load_results
from lica_nipype.images.grid import Mask
from lica_nipype.interfaces import ConfoundRegression, PPCAWhitening
from lica_nipype.plugins import LinearPlugin
from lica_nipype.store.reductions import StoredReduction
from lica_nipype.workflows import init_group_wf, init_lica_wf, init_participant_wf
from tests.execution.commands import SETTINGS, inputs, run


def run_here(workflow, folder):
    workflow.base_dir = str(folder)
    return {node.name: node for node in workflow.run(plugin=LinearPlugin())}


def group_wf(tiny, out, **options):
    workflow = init_group_wf(output_dir=out, **SETTINGS | options)
    records = sorted(tiny.out.glob("sub-*/*/func/*PCA_components.json"))
    workflow.inputs.inputnode.reduced_files = list(map(str, records))
    return workflow


def test_files_flow_through_the_four_interfaces(tiny, tmp_path):
    workflow = init_lica_wf(tiny.study, tmp_path / "out", **SETTINGS)
    assert workflow.get_node("sub_02_wf.inputnode").inputs.bold_files == inputs(
        tiny.study, "bold.nii.gz", "02"
    )
    workflow.base_dir = str(tmp_path)
    edges = {
        (
            type(a.interface).__name__,
            type(b.interface).__name__,
            own["connect"][0][1].rstrip("0123456789"),
        )
        for a, b, own in workflow.run(plugin=LinearPlugin()).edges(data=True)
    }
    assert edges == {
        ("ConfoundRegression", "PPCAWhitening", "operator_files"),
        ("PPCAWhitening", "Merge", "in"),
        ("Merge", "EMFit", "reduced_files"),
        ("EMFit", "Inference", "model_file"),
    }
    with np.load(next(tmp_path.rglob("*_operator.npz"))) as operator:
        assert max(array.size for array in operator.values()) == 100 * 36


def test_our_own_denoising_as_the_denoiser_gives_the_commands_result(tiny, tmp_path):
    """So a run is not smoothed twice, and gets its mean and its censoring back."""
    denoiser = ConfoundRegression(write_denoised=True)
    run_here(init_lica_wf(tiny.study, tmp_path / "out", denoiser=denoiser, **SETTINGS), tmp_path)
    own, usual = load_results(tmp_path / "out"), load_results(tiny.out)
    np.testing.assert_allclose(own.components.get_fdata(), usual.components.get_fdata(), atol=0.02)
    pd.testing.assert_frame_equal(own.amplitudes, usual.amplitudes, rtol=0.5)
    np.testing.assert_allclose(own.qc.mean_fd, usual.qc.mean_fd)
    assert own.qc.n_dimensions.equals(usual.qc.n_dimensions)
    assert own.qc.source.equals(usual.qc.source)


@pytest.mark.parametrize(("first", "second"), [(24, 24), (18, 30)])
def test_denoised_files_are_smoothed_only_by_what_they_lack(tiny, tmp_path, first, second, caplog):
    ends = {
        "bold_files": "bold.nii.gz",
        "confounds_files": "series.tsv",
        "mask_files": "mask.nii.gz",
    }
    files = {name: inputs(tiny.study, end)[0] for name, end in ends.items()}
    made = (
        ConfoundRegression(**files, smoothing=first, write_denoised=True)
        .run(cwd=str(tmp_path))
        .outputs
    )

    def spectrum(**options):
        step = PPCAWhitening(mask_files=files["mask_files"], smoothing=second, **options)
        record = Path(step.run(cwd=str(tmp_path)).outputs.reduced_files[0])
        return json.loads(record.read_text())["Eigenvalues"][:5]

    once = spectrum(bold_files=files["bold_files"], operator_files=made.operator_files)
    with caplog.at_level(logging.WARNING):
        again = spectrum(bold_files=made.denoised_files, mean_files=made.mean_files)
    np.testing.assert_allclose(again, once, rtol=1e-3 if first == second else 0.15)
    assert f"came smoothed by {first} mm" in caplog.text


def test_confounds_of_the_same_size_and_date_are_read_again(tiny, tmp_path):
    bold, table = inputs(tiny.study, "_bold.nii.gz")[0], inputs(tiny.study, "timeseries.tsv")[0]
    text, own, keys = Path(table).read_text(), tmp_path / Path(table).name, set()
    for content in (text, text.replace("trans_x", "trans_q").replace("trans_y", "trans_x")):
        own.write_text(content.replace("trans_q", "trans_y"))
        os.utime(own, (1e9, 1e9))
        workflow = init_participant_wf(output_dir=tmp_path / "out", nuisance_regressors="24P")
        workflow.inputs.inputnode.trait_set(bold_files=[bold], confounds_files=[str(own)])
        [record] = run_here(workflow, tmp_path)["reduce"].result.outputs.reduced_files
        keys.add(StoredReduction.open(Path(record)).record.key)
    assert len(keys) == 2


def test_a_stored_visit_has_no_values_outside_its_own_mask(tiny):
    visit = StoredReduction.open(next(tiny.out.glob("sub-*/*/func/*PCA_components.json")))
    own = visit.mask()
    found = visit.read(2, Mask(own.grid, np.ones(own.grid.size, bool))).components
    assert np.array_equal(np.isfinite(found[0]), own.inside)


def test_a_denoiser_that_cannot_serve_is_refused(tiny, tmp_path):
    with pytest.raises(InputError, match="from bold_files to denoised_files"):
        init_lica_wf(tiny.study, tmp_path, denoiser=PPCAWhitening)
    with pytest.raises(InputError, match="Leave out upper_bpf"):
        init_lica_wf(tiny.study, tmp_path, denoiser=ConfoundRegression, upper_bpf=0.1)


@pytest.mark.parametrize("port", ["inputnode", "group_wf.inputnode"])
def test_covariates_come_from_the_users_own_node(tiny, tmp_path, port):
    def copy(source):
        from pathlib import Path

        swapped = "patient".join(
            x.replace("patient", "control") for x in Path(source).read_text().split("control")
        )
        Path("mine.tsv").write_text(swapped)
        return str(Path("mine.tsv").absolute())

    table, mine = Node(Function(function=copy), "table"), Workflow("mine")
    table.inputs.source = str(tiny.study / "participants.tsv")
    out = tiny.copy_of_out(tmp_path)
    lica = group_wf(tiny, out) if port == "inputnode" else init_lica_wf(tiny.study, out, **SETTINGS)
    mine.connect(table, "out", lica, f"{port}.covariates")
    run_here(mine, tmp_path)
    ours, theirs = (load_results(x).contrasts["gap"].values("z") for x in (out, tiny.out))
    assert theirs.any() and np.allclose(ours, -theirs, atol=1e-3)
    with pytest.raises(InputError, match="covariates is not a path"):
        init_group_wf(covariates=pd.read_table(table.inputs.source))


def test_a_node_on_the_decomposition_file_follows_the_analysis(tiny, tmp_path):
    def count_visits(analysis):
        from lica_nipype import load_results

        return len(load_results(analysis).design)

    out, counts = tiny.copy_of_out(tmp_path), []
    for people in (["01", "02", "04", "05"], []):
        lica, mine = (
            init_lica_wf(tiny.study, out, participant_label=people, **SETTINGS),
            Workflow("mine"),
        )
        mine.connect(
            lica,
            "outputnode.decomposition_file",
            Node(Function(function=count_visits), "n"),
            "analysis",
        )
        counts.append(run_here(mine, tmp_path)["n"].result.outputs.out)
    assert counts == [8, 12]


def test_a_mistyped_exclusion_is_told_of_without_the_images(tiny, tmp_path):
    study, out, listed = (
        tiny.copy_of_study(tmp_path),
        tiny.copy_of_out(tmp_path),
        tmp_path / "x.tsv",
    )
    listed.write_text("participant_id\nsub-30\n")
    shutil.rmtree(study / "derivatives")
    run(study, out, "--exclude", listed)
    run_here(group_wf(tiny, tmp_path / "own", exclude=listed, table_roots=[study]), tmp_path)
    for root in (out, tmp_path / "own"):
        [warning] = (x for x in load_results(root).description["Warnings"] if "Too few" not in x)
        assert f"{listed}, line 2: participant_id is 'sub-30', which is none of" in warning
