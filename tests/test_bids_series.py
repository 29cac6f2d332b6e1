"""The BIDS app's single trials and response curves."""

import json
from pathlib import Path

import nibabel as nb
import numpy as np
import pandas
import planted
import pytest
from numpy.testing import assert_allclose
from support import stages_computed, values
from test_stimulus_outputs import one_model_a_trial

from nipype_reml.report.drawing import model_checks

APP = "raw out participant --derivatives preprocessed"


def trial_table(method):
    return pandas.read_table(planted.output(f"*desc-{method}_trials.tsv"))


def trial_values(method):
    return values(planted.output(f"*desc-{method}_trials.nii.gz"))


@pytest.fixture
def two_runs(fit_study):
    """Each trial has a height of its own. The second run lists its events backward."""
    tables = []
    for run in (1, 2):
        events = planted.trials(run).assign(height=np.random.default_rng(run).normal(2, 1, 30))
        signal = planted.response(events, events.height)
        planted.add_run(f"sub-1_task-t_run-{run}", events.iloc[:: 3 - 2 * run], signal, 0.001)
        tables.append(events.assign(run=run))
    return pandas.concat(tables, ignore_index=True)


def test_lsa_recovers_each_trial_and_the_table_says_which_it_is(two_runs, fit_study):
    fit_study("--trials lsa")
    table = trial_table("lsa")
    assert_allclose(np.median(trial_values("lsa"), axis=0), two_runs.height, atol=0.06)
    columns = ["run", "onset", "duration", "rt", "answer", "height"]
    pandas.testing.assert_frame_equal(table[columns], two_runs[columns], check_dtype=False)
    assert table.condition.tolist() == two_runs.trial_type.tolist()
    assert planted.effect("contrast-a") == pytest.approx(2, abs=0.4)  # the usual maps remain


def test_lss_is_a_model_for_each_trial_and_needs_no_new_fit(two_runs, remlfit_bids):
    from dense import arma_matrix

    line = f"{APP} --abfile =0.4,0.1 --no-scale -w work --trials"
    remlfit_bids(f"{line} lsa")
    assert not stages_computed(remlfit_bids(f"{line} lss").err)
    data = np.hstack(
        [values(path) for path in sorted(planted.PREPROCESSED.rglob("*bold.nii.gz"))]
    ).T
    others = planted.design().drop(columns=["a", "b"]).to_numpy()
    trials = np.zeros((240, 60))
    for k, run in enumerate(two_runs.run):
        trials[120 * (run - 1) : 120 * run, k] = planted.response(two_runs.iloc[[k]])
    correlation = arma_matrix(0.4, 0.1, np.arange(240), (0, 120))
    conditions = (two_runs.trial_type == "a").to_numpy(int)
    expected = one_model_a_trial(data, trials, others, correlation, conditions)
    assert_allclose(trial_values("lss").T, expected, atol=0.02 * expected.std() + 0.2)
    pooled = one_model_a_trial(data, trials, others, correlation)
    assert np.abs(trial_values("lss").T - expected).mean() < np.abs(pooled - expected).mean() / 3


@pytest.mark.parametrize("method", ["lsa", "lss"])
def test_trials_without_data_are_marked_and_keep_their_places(fit_study, method):
    events = planted.trials().iloc[::3].reset_index(drop=True)
    events.loc[10] = events.loc[0].copy()
    events.loc[10, "onset"] = 239.0  # after the last volume
    heights = 2 + 0.0 * events.onset
    displacement = np.zeros(120)
    first = int(events.onset[4] // 2)
    displacement[first : first + 11] = 2
    confounds = {"framewise_displacement": displacement}
    planted.add_run(
        "sub-1_task-t", events.assign(run="x"), planted.response(events, heights), 0.001, confounds
    )
    assert "cannot be estimated, so their maps are zero: 4, 10" in fit_study(
        f"--trials {method} --fd-threshold 1"
    )
    table = trial_table(method)
    assert np.flatnonzero(table.has_data == 0).tolist() == [4, 10]
    assert_allclose(np.median(trial_values(method), axis=0), 2 * table.has_data, atol=0.05)
    assert (table.event_run == "x").all()
    assert table.coverage[0] == 1


def test_trials_are_refused_where_they_have_no_meaning(two_runs, fit_study):
    assert "needs an HRF model with one regressor for each event" in fit_study(
        "--trials lss --hrf spm+derivative", 1
    )
    model = planted.write_model(planted.run_node())
    assert "--trials cannot be used" in fit_study(f"--trials lss {model}", 1)


def curve(name, suffix="iresp"):
    path = planted.output(f"*condition-{name}_{suffix}.nii.gz")
    times = json.loads(Path(str(path).replace(".nii.gz", ".json")).read_text())["Times"]
    return np.array(times), values(path)


@pytest.mark.parametrize("by_model", [False, True])
def test_derivatives_recover_a_response_that_comes_late(fit_study, monkeypatch, by_model):
    events = planted.trials(duration=2.0)
    late = events.assign(onset=events.onset + 0.7)
    planted.add_run("sub-1_task-t", events, planted.two_and_one(late), 0.001)
    drawn = []
    monkeypatch.setattr(
        model_checks, "fitted_responses", lambda curves: drawn.extend(curves) or b""
    )
    options = "--hrf spm+derivative+dispersion"
    if by_model:
        hrf = {"Variables": planted.AB, "Model": "spm + derivative + dispersion"}
        options = planted.write_model(planted.run_node(steps=[planted.FACTOR], HRF=hrf))
    fit_study(options)
    times, found = curve("trialTypeA" if by_model else "a")
    one_event = pandas.DataFrame({"onset": [0.7], "duration": [2.0]})
    expected = planted.response(one_event, 2)[: len(times)]
    assert times.tolist() == list(range(0, 36, 2))
    assert_allclose(np.median(found, axis=0), expected, atol=0.03 * expected.max())
    assert_allclose(drawn[0].values, found.mean(axis=0), atol=1e-6)


@pytest.mark.parametrize(
    ("hrf", "times"), [("TENT(-2,6,5)", [-2, 0, 2, 4, 6]), ("FIR(3)", [0, 2, 4])]
)
def test_a_binned_response_is_its_bins(two_runs, fit_study, hrf, times):
    contrasts = " ".join(f"'bin{k}=a[{k}]'" for k in range(len(times)))
    fit_study(f"--hrf '{hrf}' --contrast {contrasts}")
    if hrf.startswith("FIR"):  # a bin's volumes follow the events by this much more
        events = pandas.concat(map(pandas.read_table, planted.RAW.rglob("*_events.tsv")))
        times = np.add(times, np.mean(-events.onset[events.trial_type == "a"] % planted.TR))
    assert curve("a")[0] == pytest.approx(times, abs=1e-6)
    effects, variances = (
        np.array([planted.image(f"bin{k}", stat) for k in range(len(times))])
        for stat in ("effect", "variance")
    )
    assert_allclose(curve("a")[1].T, effects, rtol=1e-5)
    assert_allclose(curve("a", "sresp")[1].T ** 2, variances, rtol=1e-5)
    assert nb.load(planted.output("*condition-a_iresp.nii.gz")).header["toffset"] == pytest.approx(
        times[0]
    )
    assert "<h3>Responses</h3>" in Path("out/sub-1.html").read_text()
