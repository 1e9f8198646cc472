"""--vary: what it reuses, what it leaves alone, and what it sees."""

import re
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lica_nipype import InputError, load_results
from lica_nipype.analysis.sensitivity import Follower
from lica_nipype.plugins import LinearPlugin
from lica_nipype.report.reviewing import sensitivity_in_words
from lica_nipype.settings import Settings
from lica_nipype.simulate import simulate, write_study
from lica_nipype.stats.models.group import GroupModel
from lica_nipype.variants import variants_of
from lica_nipype.workflows import init_group_wf
from tests.command.studies import Study

KEYS, SIZES = ["contrast", "measure", "name"], ["effect", "ci_low", "ci_high"]
MAIN = "--nuisance-regressors", "none", "--n-permutations", 199, "-n", 4
VARIED = "--vary", "nuisance-regressors=24P", "--vary", "n-components=1,7"
VARIED += "--vary", "max-iter=499", "--vary", "formula=group + poly(age, 2),sex"


def times_of(paths):
    return {path: path.stat().st_mtime_ns for path in paths}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """In the patients' second visit a node fades, and head motion shows in the third network."""
    study = Study(tmp_path_factory.mktemp("variants"))
    size = {"n_subjects": 20, "n_visits": 2, "n_networks": 4, "voxel_size": 14, "n_volumes": 110}
    truth = simulate(
        effect=0.8, noise=0.4, dropout=0, scanner=False, connectivity_effect=0.5, **size
    )

    def scan(index):
        own, row = truth.scan(index), truth.table.iloc[index]
        nodding = own.confounds.trans_z_derivative1.fillna(0).to_numpy()
        nodding = nodding / np.median(np.abs(nodding)) * own.time_courses.std()
        is_moved = (row.group, row.session_id) == ("patient", "ses-2")
        return replace(own, bold=own.bold + 1.5 * is_moved * np.outer(nodding, own.maps[3]))

    write_study(replace(truth, make_scan=scan), study.data)
    study.printed = study.run(*MAIN, *VARIED)
    return study


@pytest.fixture(scope="module")
def table(study):
    results = load_results(study.out)
    table = results.sensitivity.merge(results.findings, on=KEYS, suffixes=("", "_main"))
    return table.assign(kept=table.effect / table.effect_main).set_index("variant")


def test_a_variant_that_changes_nothing_gives_every_kind_of_finding_back(table):
    same = table.loc["max-iter=499"]
    assert set(same.measure) == {"region", "cluster", "strength", "connectivity"}
    assert_allclose(same.effect, same.effect_main, 2e-3)
    assert_allclose(same.network_r, 1, 1e-4)
    own = same.query("measure != 'cluster'")
    assert_allclose(own[SIZES], own[[f"{x}_main" for x in SIZES]], 2e-3)


def test_a_finding_made_by_motion_vanishes_and_the_true_one_stays(table):
    own = table.loc["nuisance-regressors=24P"].query("contrast == 'patientVscontrolChangeTo2'")
    moved = own.query("measure == 'strength' and effect_main > 0")
    assert abs(moved.kept.item()) < 0.25 and moved.p.item() > 0.05
    words = sensitivity_in_words(moved.reset_index(), moved.effect_main.item())
    assert "with nuisance-regressors=24P it vanished" in words
    faded = own.query("measure == 'region'").sort_values("effect_main").iloc[0]
    assert 0.6 < faded.kept < 1.4 and faded.p < 0.001


def test_a_network_that_is_split_in_two_is_put_together_again(study, table):
    main = load_results(study.out)._analysis
    fit, mask = main.stored.fit, main.stored.mask
    faded = table.query("measure == 'region'").sort_values("effect_main").iloc[0]
    k = main.model.names.index(faded["name"][:4])
    order, in_front = [*range(4), k], mask.locate(np.arange(mask.size)).y.to_numpy() > -20
    halves = np.ones((5, mask.size), "f4")
    halves[k], halves[4] = in_front, ~in_front
    maps = np.array([fit.unmixed[scan][order] * halves for scan in range(fit.unmixed.shape[0])])
    sizes = maps.std(axis=2)
    split = replace(
        fit,
        unmixed=maps / sizes[..., None],
        signal_scales=fit.signal_scales[:, order] * sizes,
        amplitudes=fit.amplitudes[:, order],
        connectivity=fit.connectivity[:, order][:, :, order],
        population=replace(fit.population, maps=(maps / sizes[..., None]).mean(axis=0)),
        active=fit.active[order],
        artefacts=None,
    )
    model = GroupModel(split, main.model.design, main.model.settings)
    found = Follower(main, model, mask, main.testing).table("split").merge(main.findings, on=KEYS)
    own = found[found["name"].str.startswith(faded["name"][:4])]
    assert set(own.note) == {f"{faded['name'][:4]} was split in 2"} and (own.network_r < 0.95).all()
    assert_allclose(found.effect_x, found.effect_y, 0.1)


def test_what_cannot_be_followed_is_said(table):
    lost = table.loc["n-components=1"].query("p.isna()")
    assert len(lost) and lost.note.str.contains("not found|one component").all()
    assert set(table.loc["formula=sex"].note) == {"the design cannot test this contrast"}
    assert table.loc["formula=group + poly(age, 2)"].kept.between(0.6, 1.4).all()


def test_only_another_denoising_reads_the_images_and_only_another_fit_is_made(study):
    assert len(list(study.out.glob("sub-01/ses-1/func/*PCA_components.nii.gz"))) == 2
    assert study.printed.count("The fit is unchanged") == 2  # the formulas
    assert len(re.findall(r"Fitting \d+ component", study.printed)) == 5


def test_variants_resume_and_leave_the_main_result_as_it_is_without_them(study, table, tmp_path):
    stored = times_of([*study.out.rglob("*PCA_*"), *study.out.glob(".lica/*Vary*/**/*.npy")])
    printed = study.run(*MAIN, *VARIED)
    assert "Fitting" not in printed and times_of(stored) == stored
    plain = Study(tmp_path, study.data)
    plain.run(*MAIN)
    ours, theirs = (load_results(x.out).findings for x in (study, plain))
    assert (ours[[*KEYS, "p_fwe", "p_study"]] == theirs[[*KEYS, "p_fwe", "p_study"]]).all(axis=None)
    assert_allclose(ours.effect, theirs.effect, 1e-4)
    study.run(*MAIN, "--n-permutations", 0)
    assert not [*study.out.rglob("*_sensitivity.*"), *study.out.glob(".lica/desc-*Vary*")]


def test_the_group_workflow_varies_what_needs_no_images(study, table, tmp_path):
    with pytest.raises(InputError, match="smoothing=4 needs the images"):
        init_group_wf(vary="smoothing=4")
    options = {"n_components": 4, "formula": "group", "n_permutations": 99, "no_report": True}
    pair = table.query("measure == 'connectivity'")["name"].iloc[0]
    options["exclude_components"] = min({"IC01", "IC02", "IC03"} - set(pair.split("_")))
    graph = init_group_wf(
        output_dir=tmp_path / "out",
        table_roots=[study.data],
        vary="connectivity=partial",
        **options,
    )
    graph.inputs.inputnode.reduced_files = sorted(
        map(str, study.out.rglob("*-licaPCA_components.json"))
    )
    graph.base_dir = str(tmp_path)
    graph.run(plugin=LinearPlugin())
    results = load_results(tmp_path / "out")
    row = results.sensitivity.query("measure == 'connectivity'").iloc[0]
    partial = results.test(results.contrasts[row.contrast].expression, connectivity="partial")
    pairs = partial.connectivity.set_index(["component", "other_component"])
    assert_allclose(row.effect, pairs.effect[tuple(row["name"].split("_"))], 1e-4)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("n-components", "does not give an option and its values"),
        ("colour=red", "does not give an option and its values"),
        ("n-components=4,,5", "has an empty value"),
        ("n-components=many", "--vary n-components=many: --n-components is 'many'"),
        ("fwe-method=tfce", "cannot change --fwe-method"),
        ("vary=n=3", "cannot change --vary"),
        ("smoothing=" + ",".join(map(str, range(31))), "at most 30"),
    ],
)
def test_a_bad_variant_is_refused(text, words):
    with pytest.raises(InputError, match=words):
        variants_of(Settings.from_options({"vary": text}))


def test_a_variant_that_the_data_cannot_bear_is_refused_before_any_work(study, tmp_path):
    printed = Study(tmp_path, study.data).run(
        "--vary", "n=150", "--vary", "formula=height", status=2
    )
    assert "--vary n-components=150: " in printed and "--vary formula=height: " in printed
    assert not (tmp_path / "out").exists()
