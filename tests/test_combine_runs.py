"""CombineRuns, against the formulas of fixed effects and the BIDS app's --run-by-run."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import attribute, values
from test_first_level import files_of, in_pydra

from nipype_reml import InputError, interfaces, tasks
from nipype_reml.simulate import write_bids
from nipype_reml.stages.combine_runs import combine_runs

CONTRASTS = ["d=face - house", "any=face; house"]


def fit_each_run(lengths, contrasts=(CONTRASTS, CONTRASTS)):
    prepared = write_bids("raw", subjects=["01"], run_lengths=lengths, shape=(6, 7, 5))
    files = files_of(Path("raw"), prepared)
    return [
        in_pydra(**{name: [paths[k]] for name, paths in files.items()}, contrasts=own)
        for k, own in enumerate(contrasts)
    ]


def inputs_of(runs):
    return {
        "fit_files": [str(run["fit"]) for run in runs],
        "matrix_files": [str(run["matrix"]) for run in runs],
    }


def by_nipype(**inputs):
    return interfaces.CombineRuns(**inputs).run().outputs


def by_pydra(**inputs):
    return tasks.CombineRuns(**inputs)(cache_root=Path("work").absolute())


def distribution(path):
    return attribute(path, "BRICK_STATSYM")


def test_effects_are_weighted_by_their_inverse_variances_and_degrees_of_freedom_add_up():
    runs = fit_each_run((100, 80))
    combined = by_nipype(**inputs_of(runs))
    effects, variances = (
        np.hstack([values(r[k][0]) for r in runs]) for k in ("effect", "variance")
    )
    inside = (variances > 0).all(axis=1)
    weights = 1 / variances[inside]
    effect = np.average(effects[inside], axis=1, weights=weights)
    t = effect * np.sqrt(weights.sum(axis=1))
    dof = sum(int(distribution(run["stat"][0]).removeprefix("Ttest(")[:-1]) for run in runs)
    assert_allclose(values(combined.effect[0])[inside, 0], effect, rtol=1e-4, atol=1e-6)
    assert_allclose(values(combined.variance[0])[inside, 0], 1 / weights.sum(axis=1), rtol=1e-4)
    assert distribution(combined.stat[0]) == f"Ttest({dof})"
    z = np.sign(t) * stats.norm.isf(stats.t.sf(abs(t), dof))
    assert_allclose(values(combined.z[0])[inside, 0], z, atol=1e-3)


@pytest.mark.parametrize("combine", [by_nipype, by_pydra])
@pytest.mark.parametrize("lengths", [(100, 80), (100, 50)], ids=["long", "short"])
def test_it_has_the_apps_numbers_and_degrees_of_freedom(
    remlfit_bids, without_figures, combine, lengths
):
    combined = combine(**inputs_of(fit_each_run(lengths)))
    contrasts = " ".join(f"'{text}'" for text in CONTRASTS)
    app = "raw out participant --derivatives raw/derivatives/fmriprep"
    remlfit_bids(f"{app} --run-by-run --contrast {contrasts}")
    for k, name, output, stat in [
        *((0, "d", output, output) for output in ("effect", "variance", "z")),
        (0, "d", "stat", "t"),
        (1, "any", "stat", "F"),
        (1, "any", "z", "z"),
    ]:
        (apps,) = Path("out").rglob(f"*task-faces_space*contrast-{name}_stat-{stat}_statmap.nii.gz")
        ours = getattr(combined, output)[k]
        assert_allclose(values(ours), values(apps), rtol=1e-4, atol=1e-5)
        if output == "stat":
            assert distribution(ours) == distribution(apps)
            assert distribution(ours).startswith(f"{stat.upper()}test(")


def test_lists_that_do_not_belong_together_are_refused():
    fits, matrices = inputs_of(fit_each_run((80, 70))).values()
    for arguments, words in [
        ((fits, matrices[::-1]), "Give fit_files and matrix_files in the same order"),
        ((fits, matrices[:1]), "fit_files has 2 files and matrix_files has 1"),
        ((fits[:1] * 2, matrices[:1] * 2), "the same fit more than once"),
    ]:
        with pytest.raises(InputError, match=words):
            combine_runs(*arguments, out_dir="combined")
        assert not list(Path().glob("combined/*"))


def test_a_name_with_two_meanings_is_refused():
    runs = fit_each_run((80, 70), (["d=face - house"], ["d=house - face"]))
    with pytest.raises(InputError, match="'d' has different weights in different runs"):
        combine_runs(**inputs_of(runs))


def test_a_contrast_that_one_run_lacks_comes_from_the_other_with_a_warning(caplog):
    runs = fit_each_run((80, 70), (["d=face - house"], ["d=face - house", "f=face"]))
    combined = combine_runs(**inputs_of(runs))
    assert "'f' is in only 1 of the 2 runs" in caplog.text
    assert_allclose(values(combined["stat"][1]), values(runs[1]["stat"][1]), rtol=1e-4, atol=1e-5)
