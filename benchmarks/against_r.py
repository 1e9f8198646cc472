"""The tests of `_values.tsv`, beside R's lme4 and clubSandwich.

python -m benchmarks.against_r

It needs Debian's r-cran-lme4 and r-cran-clubsandwich.
"""

import io
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import studies
from benchmarks.designs import cohort
from lica_nipype import load_results
from lica_nipype.cli.run import main
from lica_nipype.simulate import simulate, write_study

R = """
suppressMessages({library(lme4); library(clubSandwich); library(splines)})
given <- commandArgs(TRUE)
values <- subset(read.delim(given[1], na.strings = "n/a"), measure == "strength")
for (own in split(values, values$name)) {
  if ("score" %in% names(own)) own$mean <- ave(own$score, own$participant_id)
  fit <- suppressMessages(lmer(as.formula(paste(given[2], "+ (1 | participant_id)")), own))
  levels <- lapply(own[c("group", "session_id")], function(x) sort(unique(x)))
  two <- within(own[1:2, ], eval(parse(text = given[3])))
  two[names(levels)] <- Map(factor, two[names(levels)], levels)
  rows <- model.matrix(delete.response(terms(fit)), two)
  w <- rows[2, ] - rows[1, ]
  X <- getME(fit, "X")  # clubSandwich takes only lme4's own grouping, so the fit is whitened
  shared <- as.matrix(tcrossprod(getME(fit, "Z") %*% getME(fit, "Lambda")))
  root <- with(eigen(shared + diag(nrow(X))), vectors %*% (t(vectors) / sqrt(values)))
  white <- lm(root %*% own$value ~ 0 + I(root %*% X))
  test <- linear_contrast(white, vcovCR(white, own[[given[4]]], "CR2"), matrix(w, 1))
  cat(w %*% fixef(fit), sqrt(as.numeric(w %*% vcov(fit) %*% w)), test$SE, test$df, "\\n")
}
"""
GROUPS = "group <- c('control', 'patient'); session_id <- 'ses-3'"
AT_LAST = "[group=patient, session=3] - [group=control, session=3]"
CASES = {
    "groups": (["--formula", "group"], AT_LAST, "group * session_id", GROUPS),
    "families": (
        ["--formula", "group", "--cluster-by", "family"],
        AT_LAST,
        "group * session_id",
        GROUPS,
    ),
    "within": (
        ["--formula", "group + within(score) + between(score)"],
        "[within(score)=1] - [within(score)=0]",
        "group * session_id + I(score - mean) + mean",
        "score <- 0:1; session_id <- 'ses-1'",
    ),
    "spline": (
        ["--formula", "group", "--time", "age", "--time-df", "3"],
        "[group=patient, age=15] - [group=patient, age=11]",
        "group * ns(age, 3)",
        "age <- c(11, 15); group <- 'patient'",
    ),
}


def compare(folder):
    study = simulate(n_subjects=40, n_networks=6, voxel_size=12, dropout=0, effect=0)
    write_study(study, folder / "study")
    table = cohort(np.random.default_rng(0), [1] * 8 + [2] * 10 + [3] * 4, dropout=0)
    table[["participant_id", "session_id"]] = study.table[["participant_id", "session_id"]]
    table.loc[3 * np.arange(0, 40, 4) + 1, "group"] = None  # These visits count as missed.
    table.drop(columns=["session", "visit"]).to_csv(folder / "table.csv", index=False)
    (folder / "fit.R").write_text(R)
    rows = {}
    for name, (options, contrast, formula, pattern) in CASES.items():
        options = [*options, "-n", "6", "--covariates", folder / "table.csv", "-w", folder / "work"]
        options += ["--no-report", "--n-permutations", "0", "--contrast", f"c: {contrast}"]
        assert main(list(map(str, [folder / "study", folder / "out", "group", *options]))) == 0
        results = load_results(folder / "out")
        alone = [results.test(contrast, test_components=[k + 1]).strength for k in range(6)]
        unit = "family" if name == "families" else "participant_id"
        command = ["Rscript", folder / "fit.R", next(folder.glob("out/tpl*/func/*_values.tsv"))]
        printed = subprocess.check_output(
            [*command, f"value ~ {formula}", pattern, unit], text=True
        )
        effect, model_se, se, df = np.loadtxt(io.StringIO(printed)).T
        together = results.contrasts["c"].strength
        for how, ours in (("each alone", pd.concat(alone)), ("as a family", together)):
            rows[name, how] = {
                "effect, in SE": np.abs((ours.effect - effect) / se).max(),
                "SE / CR2 - 1": np.abs(ours.se / se - 1).max(),
                "df / CR2 - 1": np.abs(ours.df / df - 1).max(),
                "SE / lme4, least": (ours.se / model_se).min(),
                "most": (ours.se / model_se).max(),
            }
    studies.show("The largest difference over six networks", pd.DataFrame(rows).T)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        compare(Path(scratch))
