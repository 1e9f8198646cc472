"""The paper's Tables 1 and 2 beside the printed values, and its Figure 3.

python -m benchmarks.paper [table1] [written] [table2] [figure3]
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks import studies
from benchmarks.studies import at, match, mean_correlation, show
from lica_nipype import load_results
from lica_nipype.cli.run import main
from lica_nipype.settings import SETTINGS
from lica_nipype.simulate import simulate, write_study

PLAIN = "--nuisance-regressors none --fd-thresh 0 --lower-bpf 0 --smoothing 0 --min-time 0"
MEASURES = ["population r", "visit r", "time course r", "covariate MSE"]
TABLE_1 = {
    (0.5, 10): (0.929, 0.979, 0.997, 0.152),
    (0.5, 20): (0.959, 0.981, 0.998, 0.093),
    (0.5, 60): (0.984, 0.999, 1.000, 0.040),
    (4.0, 10): (0.886, 0.960, 0.987, 0.253),
    (4.0, 20): (0.899, 0.962, 0.990, 0.187),
    (4.0, 60): (0.958, 0.991, 0.992, 0.098),
}
TABLE_2 = {
    (3, "exact-em"): (0.963, 0.998, 0.083, 98.77),
    (3, "subspace-em"): (0.962, 0.998, 0.081, 55.26),
    (5, "exact-em"): (0.962, 0.996, 0.083, 387.08),
    (5, "subspace-em"): (0.961, 0.995, 0.085, 89.42),
    (10, "exact-em"): (0.913, 0.989, 0.097, 11254.67),
    (10, "subspace-em"): (0.907, 0.986, 0.102, 187.82),
}
BETAS = [0, 0.375, 0.5, 0.625, 0.75, 0.875, 1, 1.125, 1.25]
LEVELS = np.array([0.001, 0.01, 0.025, 0.05, 0.075, 0.1])
FIGURE = studies.SCRATCH / "figure3.png"


def fits(study, variants):
    """Each variant's model and seconds. The scans are reduced once for all of them."""
    arrays, q = studies.denoised(study), len(study.population_maps)
    arrays.fit(q, method="dual-regression", n_restarts=1)
    for name, options in variants.items():
        start = time.process_time()
        model = arrays.fit(q, formula="group", n_states=2, **options)
        yield name, arrays, model, time.process_time() - start


def from_the_command(study, methods, folder):
    """Each method's correlations with the truth, from the files that the command writes."""
    write_study(study, folder / "study", 1)
    scans = [study.scan(index) for index in range(len(study))]
    visits = list(zip(study.table.participant_id, study.table.session_id, strict=True))
    for method in methods:
        options = f"-n 3 --formula group --n-states 2 --method {method} {PLAIN} --no-report"
        options += " --n-permutations 0 --plugin Linear --nprocs 1"
        paths = map(str, [folder / "study", folder / "out", "group", "-w", folder / "work"])
        assert main([*paths, *options.split()]) == 0
        results = load_results(folder / "out")
        order, signs, r = match(study.population_maps, results.components.get_fdata()[study.mask].T)
        maps = np.array([results.visit_maps(*x).get_fdata()[study.mask].T for x in visits])
        courses = np.array([results.time_courses(*x)[0].to_numpy().T for x in visits])
        true_maps = np.array([x.maps for x in scans])
        true_courses = np.array([x.time_courses.T for x in scans])
        # A volume in which every network is near zero may have been censored as pure noise.
        true_courses[np.isnan(courses)], courses = 0, np.nan_to_num(courses)
        yield {
            "method": method,
            "population r": r.mean(),
            "visit r": mean_correlation(true_maps, maps[:, order] * signs[:, None]),
            "time course r": mean_correlation(true_courses, courses[:, order] * signs[:, None]),
        }


def score(study, arrays, model):
    """For the MSE, one factor a network takes its true maps' scale from the estimated ones."""
    order, signs, r = match(study.population_maps, model.components)
    visits = model.visit_maps[:, order] * signs[:, None]
    courses = [own.T[order] * signs[:, None] for own in model.time_courses]
    signal = model.under(map_scale="signal")
    scaled = signal.visit_maps[:, order] * signs[:, None]
    factor = np.einsum("nqv,nqv->q", scaled, arrays.maps) / np.einsum("nqv,nqv->q", scaled, scaled)
    effects = (
        np.array([signal.test(at(visit)).effect[order] for visit in (1, 2, 3)])
        * (signs * factor)[:, None]
    )
    truth = study.beta_maps - study.beta_maps.mean(axis=2, keepdims=True)
    values = (
        r.mean(),
        mean_correlation(arrays.maps, visits),
        np.mean(
            [mean_correlation(x.T, y) for x, y in zip(arrays.time_courses, courses, strict=True)]
        ),
    )
    return dict(zip(MEASURES, (*values, np.square(effects - truth).mean()), strict=True))


def table1(n_runs=5):
    variants = {method: {"method": method} for method in SETTINGS["method"].choices}
    for (tau2, n), printed in TABLE_1.items():
        rows = []
        for seed in range(n_runs):
            study = simulate("study1", n_subjects=n, tau2=tau2, seed=seed)
            rows += [
                {"method": name} | score(study, arrays, model)
                for name, arrays, model, _ in fits(study, variants)
            ]
        table = pd.DataFrame(rows).groupby("method").mean()
        table.loc["printed"] = printed
        show(f"Table 1: tau^2 = {tau2}, N = {n}, {n_runs} runs", table)


def written(n_runs=3):
    """Table 1's correlations with 10 and 20 people, from the command's files."""
    for (tau2, n), printed in TABLE_1.items():
        rows = []
        for seed in range(n_runs * (n < 60)):
            study = simulate("study1", n_subjects=n, tau2=tau2, seed=seed)
            with tempfile.TemporaryDirectory() as folder:
                rows += from_the_command(study, SETTINGS["method"].choices[:3], Path(folder))
        if rows:
            table = pd.DataFrame(rows).groupby("method").mean()
            table.loc["printed"] = printed[:3]
            show(f"Table 1 from files: tau^2 = {tau2}, N = {n}, {n_runs} runs", table)


def table2(n_runs=5):
    variants = {method: {"method": method} for method in ("exact-em", "subspace-em")}
    rows = []
    for q in (3, 5, 10):
        for seed in range(n_runs):
            study = simulate("study3", n_networks=q, seed=seed)
            for name, arrays, model, seconds in fits(study, variants):
                timing = {"seconds": seconds, "iterations": len(model.details.convergence.changes)}
                rows.append({"q": q, "method": name} | score(study, arrays, model) | timing)
    table = pd.DataFrame(rows).groupby(["q", "method"]).mean().drop(columns="visit r")
    table[[f"printed {name}" for name in table.columns[:4]]] = list(TABLE_2.values())
    show(f"Table 2, {n_runs} runs", table)
    study = simulate("study3", n_networks=20, coverage=0.03)
    model = studies.denoised(study).fit(30, formula="group", method="exact-em", max_iter=50)
    print(
        f"q = 30 on 20 networks: r = {match(study.population_maps, model.components)[2].mean():.3f}"
    )


def rejections(beta, share, seed):
    study = simulate("study2", beta=beta, effect_share=share, seed=seed)
    variants = {
        method: {"method": method, "max_iter": 100} for method in SETTINGS["method"].choices
    }
    for name, _, model, _ in fits(study, variants):
        order = match(study.population_maps, model.components)[0]
        variance = "model" if name in ("exact-em", "subspace-em") else "voxelwise"
        for scale in SETTINGS["map_scale"].choices:
            scaled = model.under(map_scale=scale)
            for test, expression in (("at a visit", at(2)), ("in change", f"{at(2)} - {at(1)}")):
                p = scaled.test(expression, variance=variance).p[order]
                found = (p[study.changed] if beta else p.ravel())[:, None] < LEVELS
                row = {"method": name, "scale": scale, "test": test, "share": share, "beta": beta}
                yield row | dict(zip(LEVELS, found.mean(axis=0), strict=True))


def draw(table):
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    colours = dict(
        zip(SETTINGS["method"].choices, ("#0072B2", "#D55E00", "#E69F00", "#009E73"), strict=True)
    )
    for axes, test in zip(figure.subplots(2, 3), ("at a visit", "in change"), strict=True):
        axes[0].plot(LEVELS, LEVELS, color="0.7")
        for (method, scale), rows in table[table.test == test].groupby(["method", "scale"]):
            style = {"color": colours[method], "ls": "-" if scale == "signal" else "--"}
            null = rows[rows.beta == 0]
            axes[0].plot(LEVELS, null[list(LEVELS)].iloc[0], label=f"{method}, {scale}", **style)
            for panel, share in zip(axes[1:], (1, 0.25), strict=True):
                curve = pd.concat([null, rows[(rows.share == share) & (rows.beta > 0)]])
                panel.plot(curve.beta, curve[0.05], **style)
        axes[0].set(
            title=f"Difference {test}: no effect", xlabel="nominal level", ylabel="type I error"
        )
        for panel, where in zip(axes[1:], ("the whole network", "a quarter of it"), strict=True):
            panel.set(
                title=f"Effect in {where}", xlabel="beta", ylabel="power at 0.05", ylim=(0, 1)
            )
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=4,
        frameon=False,
    )
    FIGURE.parent.mkdir(exist_ok=True)
    figure.savefig(FIGURE, dpi=90)
    print(f"Figure 3 is {FIGURE}")


def figure3(n_null=30, n_runs=5):
    cases = [(0, 1, seed) for seed in range(n_null)]
    cases += [
        (beta, share, seed) for beta in BETAS[1:] for share in (1, 0.25) for seed in range(n_runs)
    ]
    rows = pd.DataFrame([row for case in cases for row in rejections(*case)])
    table = rows.groupby(["method", "scale", "test", "share", "beta"]).mean()
    show(
        f"Study II at 0.05: {n_null} null runs, {n_runs} for each effect",
        table[0.05].unstack("beta"),
    )
    draw(table.reset_index())


if __name__ == "__main__":
    studies.run_parts(table1, written, table2, figure3)
