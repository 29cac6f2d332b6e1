"""Record nested fits: metafor's and lme4's variance components, and clubSandwich's tests of them.

    python tests/recorded/record_nested.py

It needs Rscript with those three packages. The inputs are stored with the results, because NumPy
may change its generators.
"""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np

N_VOXELS = 6
# It prints the components, innermost first; each row's effect, standard error and dof; F and its
# dof. A change has fixed intercepts for the subjects, and the variance of the nested fit.
R_PROGRAM = """
suppressMessages({library(metafor); library(lme4); library(clubSandwich)})
d <- read.table("data.txt"); C <- as.matrix(read.table("contrast.txt"))
y <- d[, 1]; v <- d[, 2]; subject <- factor(d[, 3]); block <- factor(d[, 4])
X <- as.matrix(d[, -(1:4)]); estimate <- factor(seq_along(y))
levels <- c("subject", "block")[c(nlevels(subject) < length(y), nlevels(block) < nlevels(subject))]
if (all(v == 0)) {
  model <- as.formula(paste("y ~ 0 + X", paste0("+ (1 |", levels, ")", collapse = "")))
  control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
  fit <- suppressMessages(lmer(model, control = control))
  components <- c(sigma(fit)^2, unlist(VarCorr(fit))[levels])
} else {
  random <- lapply(c("estimate", levels), function(name) as.formula(paste("~ 1 |", name)))
  fit <- rma.mv(y, v, mods = X, intercept = FALSE, random = random,
                data = data.frame(estimate, subject, block), control = list(rel.tol = 1e-10))
  components <- fit$sigma2
}
if (commandArgs(TRUE) == "change") {
  varies <- apply(X, 2, function(x) any(x != ave(x, subject, FUN = min)))
  fixed <- cbind(X[, varies], model.matrix(~ 0 + subject))
  C <- cbind(C[, varies, drop = FALSE], matrix(0, nrow(C), nlevels(subject)))
  fit <- lm(y ~ 0 + fixed, weights = 1 / (v + components[1]))
}
V <- vcovCR(fit, cluster = block, type = "CR2", inverse_var = TRUE)
rows <- linear_contrast(fit, V, unname(C), test = "Satterthwaite")
joint <- Wald_test(fit, unname(C), V, test = "HTZ")
cat(format(c(components, rows$Est, rows$SE, rows$df, joint$Fstat, joint$df_denom), digits = 12))
"""


def studies(rng):
    """Each is the subjects, the blocks, the design, and its contrasts by their kind."""
    n_visits = np.resize([3, 3, 2, 3, 1, 3, 2], 36)
    subjects = np.repeat(np.arange(36), n_visits)
    months = np.concatenate([np.arange(n) for n in n_visits]) + rng.uniform(0, 0.4, len(subjects))
    arm, age = subjects % 2, rng.normal(size=36)[subjects]
    visits = np.column_stack([np.ones(len(arm)), arm, age, months, arm * months]).round(2)
    of_visits = {"between": np.eye(5)[1:3], "change": np.eye(5)[3:]}
    families = np.repeat(np.arange(20), np.resize([2, 3, 1, 2, 4], 20))
    people = np.arange(len(families))
    by_family = np.column_stack([np.ones(48), families % 2, rng.normal(size=48).round(2)])
    return {
        "visits": (subjects, subjects, visits, of_visits),
        "visits in sites": (subjects, subjects // 3, visits, of_visits),
        "families": (people, families, by_family, {"between": np.eye(3)[1:]}),
    }


def record(folder, subjects, blocks, design, contrasts, has_variances, rng):
    # The last two voxels have no variance of one kind, so that an estimate may lie on its bound.
    deviations = np.ones((2, N_VOXELS))
    deviations[0, -1] = deviations[1, -2] = 0
    shape = len(design), N_VOXELS
    variances = has_variances * rng.lognormal(-1, 0.7, shape).round(3)
    effects = rng.normal(design.sum(axis=1, keepdims=True) / 4, np.sqrt(variances + 0.3), shape)
    for owners, deviation in zip((subjects, blocks), deviations, strict=True):
        effects += deviation * rng.normal(size=shape)[owners]
    effects = effects.round(3)
    effects[[1, 7, 30], 0] = np.nan
    results = {}
    for kind, contrast in contrasts.items():
        np.savetxt(folder / "contrast.txt", contrast)
        results[kind] = {"contrast": contrast.tolist(), "results": []}
        for y, v in zip(effects.T, variances.T, strict=True):
            table = np.column_stack([y, v, subjects, blocks, design])
            np.savetxt(folder / "data.txt", table[np.isfinite(y)])
            printed = subprocess.check_output(["Rscript", "-e", R_PROGRAM, kind], cwd=folder)
            results[kind]["results"].append([float(word) for word in printed.split()])
    inputs = {"subjects": subjects, "blocks": blocks, "design": design}
    inputs |= {"effects": effects, "variances": variances}
    return {key: value.tolist() for key, value in inputs.items()} | {"tests": results}


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    cases = {}
    with tempfile.TemporaryDirectory() as scratch:
        for name, study in studies(generator).items():
            for program in ("metafor", "lme4"):
                known = program == "metafor"
                cases[f"{name}, {program}"] = record(Path(scratch), *study, known, generator)
    (Path(__file__).parent / "group" / "nested.json").write_text(json.dumps(cases) + "\n")
