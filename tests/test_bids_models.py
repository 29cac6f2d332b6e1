"""Run nodes of Stats Models, on data with planted effects."""

import json
import re

import nibabel as nb
import numpy as np
import pandas
import planted
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from planted import (
    AB,
    CONVOLVE,
    FACTOR,
    OUT,
    PREPROCESSED,
    RAW,
    TR,
    VOLUMES,
    add_run,
    contrast,
    design,
    effect,
    image,
    mean_node,
    node,
    response,
    run_node,
    step,
    trials,
    two_and_one,
    write_model,
)
from pytest import approx

from nipype_reml import InputError
from nipype_reml.bids.transformations.variables import (
    Variable,
    VariableKind,
    as_series,
    interval_means,
)
from nipype_reml.design.inputs.runs import Clock
from nipype_reml.design.responses import Response

RUN = "sub-01_task-x"


def with_gaps(seed=0):
    """Shuffled rows, with n/a in three columns."""
    events = trials(seed)
    events.loc[[1, 12], "rt"] = np.nan
    events.loc[[2, 12, 20], "answer"] = None
    events.loc[7, "trial_type"] = None
    return events.sample(frac=1, random_state=seed)


def columns(steps, terms, **more):
    write_model(run_node(terms, steps, **more))
    return planted.planned_columns(planted.plan(model="model.json").plans["01"].fits[0])


def is_a(e):
    return e.trial_type == "a"


def residual_on(values, other):
    known = values.notna() & other.notna()
    return values - np.polyfit(other[known], values[known], 1)[0] * other


BOTH_FACTORS = step("Factor", "trial_type", "answer")
HEIGHTS = {
    "split": (
        [step("Split", "rt", By="trial_type"), step("Rename", "rt.trial_type[a]", Output="v")],
        lambda e: e.rt.where(is_a(e)),
    ),
    "split by two": (
        [
            step("Split", "rt", By=["trial_type", "answer"]),
            step("Copy", "rt.trial_type[a].answer[hit]", Output="v"),
        ],
        lambda e: e.rt.where(is_a(e) & (e.answer == "hit")),
    ),
    "scale after split": (
        [
            step("Split", "rt", By="trial_type"),
            step("Scale", "rt.*"),
            step("Sum", "rt.*", Output="v"),
        ],
        lambda e: e.groupby("trial_type").rt.transform(lambda x: (x - x.mean()) / x.std()),
    ),
    "split after filter": (
        [
            step("Filter", "rt", Query="answer == 'hit' & rt > 0.8"),
            step("Split", "rt", By="trial_type"),
            step("Demean", "rt.trial_type[b]", Output="v"),
        ],
        lambda e: (
            (x := e.rt[(e.answer == "hit") & (e.rt > 0.8) & (e.trial_type == "b")]) - x.mean()
        ),
    ),
    "groupby": (
        [step("Demean", "rt", Groupby="answer", Output="v")],
        lambda e: e.rt - e.groupby("answer").rt.transform("mean"),
    ),
    "product": (
        [FACTOR, step("Product", "trial_type.a", "rt", Output="v")],
        lambda e: e.rt * is_a(e),
    ),
    "dense product": (
        [FACTOR, step("Product", "trial_type.a", "rt", Output="v", Dense=True)],
        lambda e: e.rt * is_a(e),
    ),
    "and": (
        [BOTH_FACTORS, step("And", "trial_type.a", "answer.hit", Output="v")],
        lambda e: is_a(e) & (e.answer == "hit"),
    ),
    "dense and": (
        [BOTH_FACTORS, step("AND", "trial_type.a", "answer.hit", Output="v", Dense=True)],
        lambda e: is_a(e) & (e.answer == "hit"),
    ),
    "or": (
        [step("Or", "trial_type==a", "answer.hit", Output="v")],
        lambda e: is_a(e) | (e.answer == "hit"),
    ),
    "not": ([step("Not", "answer.hit", Output="v")], lambda e: e.answer == "miss"),
    "threshold": (
        [step("Threshold", "rt", Threshold=1.2, Above=False, Binarize=True, Output="v")],
        lambda e: e.rt <= 1.2,
    ),
    "replace n/a before": (
        [step("Scale", "rt", Rescale=False, ReplaceNA="before", Output="v")],
        lambda e: e.rt.fillna(0) - e.rt.fillna(0).mean(),
    ),
    "replace": (
        [step("Replace", "answer", Replace={"hit": 1, "miss": -2, "n/a": 5}, Output="v")],
        lambda e: e.answer.map({"hit": 1, "miss": -2}).fillna(5),
    ),
    "lag": (
        [step("Lag", "rt", Mode="constant", Output="v")],
        lambda e: e.sort_values("onset").rt.shift(1),
    ),
    "orthogonalize": (
        [step("Orthogonalize", "rt", Other="answer.hit", Output="v")],
        lambda e: residual_on(e.rt, e.answer.map({"hit": 1.0, "miss": 0.0})),
    ),
    "to dense": ([step("ToDense", "rt", SamplingRate=0.5, Output="v")], lambda e: e.rt),
    "group": (
        [
            FACTOR,
            step("Group", "trial_type.a", "rt", Output="two"),
            step("Select", "two"),
            step("Sum", "*", Weights=[1, 3], Output="v"),
        ],
        lambda e: e.rt.fillna(0) + 3 * is_a(e),
    ),
    "from participants.tsv": (
        [step("Product", "rt", "dose", Output="v"), step("Demean", "v")],
        lambda e: 2.5 * (e.rt - e.rt.mean()),
    ),
}


@pytest.mark.parametrize("name", HEIGHTS)
def test_each_event_keeps_its_own_value_through_gaps_and_shuffling(name):
    steps, heights = HEIGHTS[name]
    events = with_gaps()
    add_run(RUN, events, StartTime=0.9)
    planted.write_table(
        {"participant_id": ["sub-00", "sub-01"], "dose": [1, 2.5]}, RAW / "participants.tsv"
    )
    expected = response(events, heights(events).reindex(events.index), start=0.9)
    found = columns([*steps, step("Convolve", "v")], ["v"])["v"]
    assert_allclose(found, expected, atol=0.01 * np.ptp(expected))


def test_modulators_of_split_conditions_are_recovered(fit_study):
    events = with_gaps()
    centred = events.rt - events.groupby("trial_type").rt.transform("mean")
    add_run(
        RUN, events, two_and_one(events) + response(events, centred * np.where(is_a(events), 3, -1))
    )
    steps = [
        step("Split", "rt", By="trial_type"),
        step("Demean", "rt.*"),
        FACTOR,
        step("Convolve", "*.*"),
    ]
    said = fit_study(write_model(run_node([*AB, "rt.*"], steps)))
    names = ["trialTypeA", "trialTypeB", "rtTrialTypeA", "rtTrialTypeB"]
    assert [effect(name) for name in names] == approx([2, 1, 3, -1], abs=0.02)
    assert "is n/a for 1 event" in said


def test_durations_can_come_from_a_column_with_gaps():
    events = with_gaps()
    add_run(RUN, events)
    steps = [FACTOR, step("Assign", "rt", Target="trial_type.b", TargetAttr="duration"), CONVOLVE]
    own = events[events.trial_type == "b"]
    assert own.rt.isna().any()
    timed = own.dropna(subset="rt")
    expected = response(timed.assign(duration=timed.rt)) + planted.impulses(
        own.onset[own.rt.isna()]
    )
    assert_allclose(columns(steps, AB)["trial_type.b"], expected, atol=0.01)


def test_events_meet_a_confound_at_their_own_times():
    events = trials(duration=3.0)
    level = np.random.default_rng(0).normal(size=VOLUMES)
    add_run(RUN, events, confounds={"pupil": level})
    steps = [FACTOR, step("Product", "trial_type.a", "pupil", Output="v"), step("Convolve", "v")]
    ticks = pandas.DataFrame({"onset": np.arange(0, 240, 0.1), "duration": 0.1})
    middles = ticks.onset.to_numpy() + 0.05
    during = [(middles > onset) & (middles < onset + 3) for onset in events.onset[is_a(events)]]
    expected = response(ticks, np.any(during, axis=0) * level[(middles // TR).astype(int)])
    assert_allclose(columns(steps, ["v"])["v"], expected, atol=0.015)


@pytest.mark.parametrize("dense", [False, True])
def test_instantaneous_events_survive_dense(dense):
    events = trials(duration=0.0)
    add_run(RUN, events)
    steps = [
        step("And", "trial_type.a", "answer.hit", Output="v", Dense=dense),
        step("Convolve", "v"),
    ]
    expected = planted.impulses(events.onset[is_a(events) & (events.answer == "hit")])
    assert_allclose(columns(steps, ["v"])["v"], expected, atol=0.003)


@pytest.mark.parametrize("start", [0, 1.0])
def test_an_unconvolved_event_fills_its_share_of_each_volume(start):
    timing = {"onset": [4.0, 9.5, 13.5, 21.3], "duration": [2, 0.25, 1.5, 0], "trial_type": "a"}
    add_run(RUN, pandas.DataFrame(timing), StartTime=start)
    found = columns([], ["trial_type.a"])["trial_type.a"]
    assert found[found != 0].to_dict() == approx({2: 1, 4: 0.125, 6: 0.25, 7: 0.5, 10: 1})


@settings(max_examples=40)
@given(
    st.lists(
        st.tuples(st.integers(0, 180), st.integers(0, 19), st.integers(-3, 3)),
        min_size=1,
        max_size=8,
    )
)
def test_cutting_time_into_pieces_changes_no_volume(rows):
    ticks, lengths, heights = np.array(rows).T
    count, clock = len(rows), Clock(2.0, 0.0, 10)
    events = Variable(
        VariableKind.EVENTS,
        1.0 * heights,
        np.zeros(count, int),
        np.arange(count),
        ticks / 10,
        lengths / 10,
    )
    expected = np.zeros(200)
    for tick, length, height in rows:
        expected[tick : tick + max(length, 1)] += height * (1 if length else 20)
    for variable in (events, as_series(events, [clock])):
        assert_allclose(
            interval_means(variable, 0, clock.edges),
            expected.reshape(10, 20).mean(axis=1),
            atol=1e-9,
        )


def test_joined_runs_are_transformed_together_unless_grouped():
    runs = [trials(1), trials(2).assign(rt=lambda e: e.rt + 3)]
    for number, events in enumerate(runs, 1):
        add_run(f"{RUN}_run-{number}", events)
    steps = [step("Demean", "rt", Output="all"), step("Demean", "rt", Groupby="run", Output="each")]
    write_model(
        node(
            "Run", "run", ["subject"], ["all", "each", 1], [*steps, step("Convolve", "all", "each")]
        )
    )
    found = planted.planned_columns(planted.plan(model="model.json").plans["01"].fits[0])
    mean = pandas.concat(runs).rt.mean()
    assert_allclose(found["all"], np.hstack([response(e, e.rt - mean) for e in runs]), atol=0.01)
    assert_allclose(
        found["each"], np.hstack([response(e, e.rt - e.rt.mean()) for e in runs]), atol=0.01
    )


def test_the_reference_level_is_the_studys_even_where_a_subject_lacks_it():
    add_run(RUN, trials(kinds="bc"))
    add_run("sub-02_task-x", trials(kinds="abc"))
    write_model(
        run_node(["trial_type.*"], [step("Factor", "trial_type", Constraint="drop_one"), CONVOLVE])
    )
    fit = planted.plan(model="model.json", participants=["01"]).plans["01"].fits[0]
    assert fit.design.labels == ("trial_type.b", "trial_type.c", "constant")


def test_a_condition_that_only_other_subjects_have_is_no_error(fit_study):
    events = trials()
    add_run(RUN, events, two_and_one(events))
    planted.write_table(trials(kinds="abc"), RAW / "sub-02/func/sub-02_task-x_events.tsv")
    terms = [*AB, "trial_type.c"]
    said = fit_study(write_model(run_node(terms, [FACTOR, step("Convolve", *terms)]), mean_node()))
    assert "contrast 'trial_type.c' is not written" in said
    assert effect("node-subject_contrast-trialTypeA") == approx(2, abs=0.02)


def test_hrf_with_derivatives_and_without_factor(fit_study):
    events = trials()
    a, b = (response(events[events.trial_type == k], model="spm + derivative") for k in "ab")
    add_run(RUN, events, a @ [2, 1.5] + b @ [1, -1], noise=0.002)
    fit_study(
        write_model(
            run_node(AB, [], HRF={"Variables": ["trial_type.*"], "Model": "spm + derivative"})
        )
    )
    names = ["trialTypeA", "trialTypeADerivative", "trialTypeB", "trialTypeBDerivative"]
    assert [effect(name) for name in names] == approx([2, 1.5, 1, -1], abs=0.05)


@pytest.mark.parametrize("by_hrf", [True, False])
def test_fir_recovers_each_delay(fit_study, by_hrf):
    events = trials(kinds="a")
    signal = np.zeros(VOLUMES)
    for delay, height in {1: 1, 2: 4, 4: -2}.items():
        signal[np.ceil(events.onset / TR).astype(int) + delay] += height
    add_run(RUN, events, signal)
    delays = {"fir_delays": [1, 2, 4]}
    how = {"HRF": {"Variables": AB[:1], "Model": "fir", "Parameters": delays}} if by_hrf else {}
    first = run_node(
        AB[:1], [] if by_hrf else [step("Convolve", AB[0], Model="fir", **delays)], **how
    )
    fit_study(write_model(first | {"Contrasts": [contrast("mean", AB[:1], [1])]}))
    names = ["trialTypeA1", "trialTypeA2", "trialTypeA4", "mean"]
    assert [effect(name) for name in names] == approx([1, 4, -2, 1], abs=0.02)


def test_a_formula_makes_an_interaction(fit_study):
    events = trials()
    seed = np.random.default_rng(0).normal(size=VOLUMES)
    task = response(events[is_a(events)])
    add_run(RUN, events, 2 * task + 0.5 * seed + 3 * task * seed, confounds={"seed": seed})
    fit_study(write_model(run_node([AB[0], "seed"], Formula="1 + trial_type.a * seed")))
    assert [effect(n) for n in ("trialTypeA", "-seed", "trialTypeASeed")] == approx(
        [2, 0.5, 3], abs=0.03
    )


def test_dummy_contrasts_cover_confounds_and_leave_them_to_their_runs(fit_study):
    for number, slope in ((1, 1), (2, 3)):
        events, level = trials(number), np.random.default_rng(number).normal(size=VOLUMES)
        add_run(
            f"{RUN}_run-{number}",
            events,
            two_and_one(events) + slope * level,
            confounds={"csf": level},
        )
    fit_study(
        write_model(
            node(
                "Run", "run", ["subject"], [*AB, "c[rs]f", "motion_outlier*", 1], [FACTOR, CONVOLVE]
            )
        )
    )
    assert [effect("trialTypeA"), effect("csf")] == approx([2, 2], abs=0.02)


def test_pass_estimates_and_does_not_test(fit_study):
    events = trials()
    add_run(RUN, events, two_and_one(events))
    fit_study(write_model(run_node(contrasts=[contrast("d", AB, [1, -1], "pass")]), mean_node()))
    stats = {re.findall(r"stat-(\w+)_", path.name)[0] for path in OUT.rglob("*T1w_contrast-d_*")}
    assert stats == {"effect", "variance"}
    assert_allclose(
        image("subject_contrast-d", "t"),
        image("T1w_contrast-d") / image("T1w_contrast-d", "variance") ** 0.5,
        rtol=1e-5,
    )


def test_a_model_of_confounds_gives_band_passed_residuals(fit_study):
    phase = np.pi * (np.arange(VOLUMES) + 0.5) / VOLUMES
    slow, kept, fast = (np.cos(order * phase) for order in (4, 30, 73))  # Hz: order / 480
    add_run("sub-01_task-rest", None, 3 * slow + kept + 2 * fast, noise=0.001)
    band = {"HighPassFilterCutoffHz": 0.01, "LowPassFilterCutoffHz": 0.15}
    fit_study(write_model(run_node([], [], contrasts=[], Options=band)) + " --abfile =0,0")
    residuals = nb.load(planted.output("*desc-denoised_bold.nii.gz"))
    assert_allclose(residuals.get_fdata()[0, 0, 0], kept, atol=0.005)
    assert residuals.header["pixdim"][4] == TR
    assert json.loads(planted.output("*design.json").read_text())["DegreesOfFreedom"] == 72 - 4


@pytest.mark.parametrize("aggregate", ["none", "mean", "pca"])
def test_mask_and_aggregate(fit_study, aggregate):
    events = trials()
    labels = np.resize([0, 4, 7], planted.SHAPE)
    gain = np.random.default_rng(0).uniform(0.5, 3, planted.SHAPE)
    add_run(RUN, events, gain[..., None] * two_and_one(events))
    planted.write_image(
        labels, PREPROCESSED / "sub-01/anat/sub-01_space-T1w_desc-regions_dseg.nii.gz"
    )
    fit_study(
        write_model(
            run_node(
                Options={"Mask": {"desc": "regions", "suffix": "dseg"}, "Aggregate": aggregate}
            )
        )
    )
    expected = gain * (labels > 0)
    for label in (4, 7) if aggregate != "none" else ():
        power = 1 if aggregate == "mean" else 2
        expected[labels == label] = np.mean(gain[labels == label] ** power) ** (1 / power)
    assert_allclose(image("trialTypeB"), expected.ravel(order="F"), atol=0.04)


def test_input_takes_metadata_and_the_command_can_narrow_it():
    for number, direction in enumerate(["j", "j-", "j"], 1):
        add_run(f"{RUN}_run-0{number}", trials(), PhaseEncodingDirection=direction)
    write_model(run_node(), Input={"PhaseEncodingDirection": "j", "run": [1, 2, 3]})
    for filters, expected in (({}, ["01", "03"]), ({"run": 3}, ["03"])):
        runs = planted.plan(model="model.json", filters=filters).runs["01"]
        assert [run.entities["run"] for run in runs] == expected


@pytest.mark.parametrize(
    "steps",
    [
        [
            {
                "Level": "run",
                "Transformations": [FACTOR, CONVOLVE],
                "Model": {"X": AB},
                "Contrasts": [{"Name": "d", "ConditionList": AB, "Weights": [1, -1], "Type": "T"}],
            }
        ],
        [
            {
                "level": "run",
                "transformations": [{"name": "factor", "input": "trial_type"}],
                "model": {"variables": AB, "HRF_variables": AB},
                "auto_contrasts": True,
            },
            {
                "level": "subject",
                "contrasts": [
                    {"name": "d", "condition_list": AB, "weights": [1, -1], "type": "FEMA"}
                ],
            },
        ],
    ],
)
def test_the_drafts_spellings(fit_study, steps):
    events = trials()
    add_run(RUN, events, two_and_one(events))
    assert not fit_study(write_model(Steps=steps))
    assert effect("contrast-d") == approx(1, abs=0.02)


def after_factor(*steps, terms=AB):
    return [run_node(terms, [FACTOR, *steps, CONVOLVE])]


def edge(**more):
    return {"Edges": [{"Source": "run", "Destination": "subject", **more}]}


REFUSALS = [
    (
        [run_node(Options={"HighPassFilterCutoff": 0.01})],
        {},
        "Did you mean 'HighPassFilterCutoffHz'",
    ),
    ([run_node(Options={"HighPassFilterCutoffHz": 128})], {}, "The cutoff is in Hz"),
    ([run_node(Options={"ReplaceVariables": {"a": 1}})], {}, "ReplaceVariables is not supported"),
    ([run_node(Options={"Mask": {"desc": "brian"}})], {}, "matches the Mask"),
    ([run_node() | {"Contrast": []}], {}, "Did you mean 'Contrasts'"),
    ([run_node() | {"HRF": {}}], {}, "'HRF' does not belong here, but in the Model"),
    ([run_node(VarianceComponents=[])], {}, "VarianceComponents is not supported"),
    ([run_node()], {"Inputs": {"task": "x"}}, "Did you mean 'Input'"),
    ([run_node()], {"Input": {"taks": "x"}}, "Did you mean 'task'"),
    (
        [run_node(["trial_type.A"])],
        {},
        "X: no run has the variable 'trial_type.A'. Did you mean 'trial_type.a'",
    ),
    ([run_node([*AB, "trans_q"])], {}, "no run has the variable 'trans_q'. Did you mean 'trans_"),
    ([run_node(["trial_type"], [])], {}, "contains text, such as"),
    (
        [run_node(["trail_type.*", "rt"], [], contrasts=[contrast("d", AB, [1, -1])])],
        {},
        "'trail_type.*' matches nothing",
    ),
    (
        after_factor(step("Convolve", "trial_type.c")),
        {},
        "(Convolve): no run has the variable 'trial_type.c'",
    ),
    (
        after_factor(step("Split", "rt", By="answer"), terms=["rt.answer[hitt]"]),
        {},
        "Did you mean 'rt.answer[hit]'",
    ),
    (after_factor(step("Delete", "trial_type.a")), {}, "no run has the variable 'trial_type.a'"),
    (after_factor(step("Filter", "rt", Query="answer != 'mis'")), {}, "Did you mean 'miss'"),
    (after_factor(step("Filter", "rt", Query="anser == 'hit'")), {}, "Did you mean 'answer'"),
    (
        after_factor(step("Filter", "rt", Query="rt.to_csv('x')")),
        {},
        "is neither a variable nor a supported function",
    ),
    (after_factor(step("Factor", "answer", RefLevel="Hit")), {}, "Did you mean 'hit'"),
    (after_factor(step("Scal", "rt")), {}, "Did you mean 'Scale'"),
    (after_factor(step("Scale", "rt", Rescal=False)), {}, "Did you mean 'Rescale'"),
    (after_factor(step("Scale", "rt", Rescale="no")), {}, "Rescale cannot be 'no'"),
    (after_factor(step("Sum", "rt", "rt")), {}, "it needs exactly one name in Output"),
    (
        after_factor(step("Copy", *AB, Output="x")),
        {},
        "Output must have one value for each input, but it has 1 for 2 inputs",
    ),
    (
        [run_node(AB[:1], [], HRF={"Variables": AB, "Model": "spm"})],
        {},
        "X must list every variable that is convolved, but lacks 'trial_type.b'",
    ),
    ([run_node(HRF={"Variables": AB, "Model": "fir"})], {}, "needs fir_delays"),
    (
        [run_node(HRF={"Variables": AB, "Model": "spm", "Parameters": {"Peak": 5}})],
        {},
        "no parameter 'Peak'",
    ),
    ([run_node(Formula="1 + rt")], {}, "X must list every variable of the Formula, but lacks 'rt'"),
    (
        [run_node(Formula="1 + open('x', 'w')")],
        {},
        "is neither a variable nor a supported function",
    ),
    (
        [run_node(contrasts=[contrast("d", ["trial_type.a", "rt"], [1, -1])])],
        {},
        "no run's design matrix has the regressor 'rt'",
    ),
    ([run_node(contrasts=[contrast("d", [AB[0]] * 2, [1, -1])])], {}, "its weights are all zero"),
    ([run_node(contrasts=[])], {}, "it would write nothing: it has neither Contrasts nor"),
    ([run_node(), mean_node(contrasts=[])], {}, "node 'subject': it would write nothing"),
    ([run_node(), mean_node(group_by=["subject", "contrasts"])], {}, "Did you mean 'contrast'"),
    ([run_node(), mean_node(Options={"HighPassFilterCutoffHz": 0.1})], {}, "to time series only"),
    (
        [run_node(), mean_node()],
        edge(Filter={"contrast": ["trial_type_a"]}),
        "Did you mean 'trial_type.a'",
    ),
    ([run_node(), mean_node()], edge(Filter={"sesion": ["a"]}), "Did you mean 'session'"),
    ([run_node(), mean_node()], edge(Filters={"contrast": AB}), "Did you mean 'Filter'"),
    ([run_node(), mean_node(), mean_node("other")], edge(), "no edge leads to it"),
    (
        [run_node(), run_node() | {"Name": "again"}, mean_node()],
        {"Edges": [{"Source": name, "Destination": "subject"} for name in ("run", "again")]},
        "both are fits of",
    ),
]


@pytest.mark.parametrize(("nodes", "more", "words"), REFUSALS, ids=[row[2] for row in REFUSALS])
def test_what_cannot_be_applied_is_refused_by_name(fit_study, nodes, more, words):
    add_run(RUN, trials())
    said = fit_study(write_model(*nodes, **more), status=1)
    assert words in said
    assert "Traceback" not in said
    assert not OUT.exists()


def test_a_key_like_none_of_the_specifications_only_warns(fit_study):
    events = trials()
    add_run(RUN, events, two_and_one(events))
    said = fit_study(write_model(run_node(Comment="x") | {"Author": "y"}, Notes="z", Version=2))
    assert "the keys Notes, Version, Author, Comment are not in the specification" in said
    assert effect("trialTypeA") == approx(2, abs=0.02)


def test_the_commands_contrasts_can_name_what_a_pattern_matched(fit_study):
    events = trials()
    add_run(RUN, events, two_and_one(events))
    fit_study(
        write_model(run_node(["trial_type.*"])) + " --contrast 'd=trial_type.a - trial_type.b'"
    )
    assert effect("contrast-d") == approx(1, abs=0.02)
    assert list(design()) == [*AB, "constant"]


def test_levels_that_are_numbers_have_one_name_however_they_are_spelled():
    events = trials().assign(dose=np.resize([1, 2.5, np.nan], 30))
    add_run(RUN, events)
    found = columns([step("Factor", "dose"), step("Convolve", "dose.*")], ["dose.1.0", "dose.2.5"])
    assert_allclose(found["dose.1.0"], response(events, events.dose == 1), atol=0.005)
    with pytest.raises(InputError, match="no run has the variable 'dose.3'"):
        columns([], ["dose.3"])


def test_a_formulas_confound_stays_in_its_run_whatever_letters_its_name_holds():
    """The variable ``a`` is no part of ``trans_x``."""
    for run in (1, 2):
        add_run(f"{RUN}_run-{run}", trials(run))
    steps = [FACTOR, step("Rename", AB[0], Output=["a"]), step("Convolve", "a")]
    formula = "1 + a + I(trans_x**2)"
    contrasts = [contrast("a", ["a"], [1])]
    write_model(node("Run", "r", ["subject"], ["a", "trans_x"], steps, contrasts, Formula=formula))
    found = planted.planned_columns(planted.plan(model="model.json").plans["01"].fits[0])
    squares = found.filter(like="trans_x").to_numpy().reshape(2, VOLUMES, 2)
    for run, path in enumerate(sorted(PREPROCESSED.rglob("*_timeseries.tsv"))):
        motion = pandas.read_table(path).trans_x
        assert np.corrcoef(squares[run, :, run], motion**2)[0, 1] == approx(1)
        assert not squares[1 - run, :, run].any()


@pytest.mark.parametrize("delays", [[True], [1.5], [-1], []])
def test_fir_delays_must_be_whole_numbers(delays):
    with pytest.raises(InputError, match="whole numbers"):
        Response.fir(delays)


@pytest.mark.parametrize(("commanded", "n_cosines"), [(None, 4), (0.02, 9), (0.005, 2)])
def test_the_commands_high_pass_replaces_the_models(commanded, n_cosines):
    """Cosine k has k / 480 Hz."""
    add_run(RUN, trials())
    write_model(run_node(Options={"HighPassFilterCutoffHz": 0.01}))
    fit = planted.plan(model="model.json", high_pass=commanded).plans["01"].fits[0]
    cosines = np.cos(np.pi * np.outer(np.arange(VOLUMES) + 0.5, range(1, 20)) / VOLUMES)
    left = cosines - fit.design.matrix @ np.linalg.lstsq(fit.design.matrix, cosines)[0]
    assert (np.abs(left).max(axis=0) < 1e-6).tolist() == (np.arange(19) < n_cosines).tolist()
    assert any("replace the model's" in note for note in fit.notes) == bool(commanded)
