"""Our columns, contrasts and groups against those of pybids' own `BIDSStatsModelsGraph`.

docs/models.md lists the deliberate differences. Each is allowed for here, where it is named.
"""

import json
import re
import shutil
import warnings
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas
import planted
import pytest
from bids import BIDSLayout
from bids.modeling import BIDSStatsModelsGraph
from numpy.testing import assert_allclose
from planted import PREPROCESSED, RAW, TR, VOLUMES, contrast, node, step
from support import SHARED, needs_shared, needs_version

from nipype_reml.bids.model.drafts import current_form

RATE = 10  # Hz: pybids convolves at this rate
CONFOUNDS = "trans|rot|csf|white|frame|a_comp"
MODELS = sorted((SHARED / "samples/models").rglob("*.json"))


def write_study(task, runs=("run-1", "run-2", "run-3"), sessions=("",), subjects=("01", "02")):
    """It has every variable that the sample models name."""
    conditions = {
        "rhymejudgment": ["word", "pseudoword"],
        "fingerfootlips": ["Finger", "Foot", "Lips"],
        "auditory": ["listening"],
    }.get(task, ["a", "b", "c"])
    rng = np.random.default_rng(0)
    for subject in subjects:
        for session in sessions:
            scans = []
            for number, run in enumerate(runs, 1):
                stem = "_".join(filter(None, [f"sub-{subject}", session, f"task-{task}", run]))
                events = planted.trials(rng.integers(1000), kinds=conditions)
                for name in ("gain", "loss", "distance from indifference", "RT"):
                    events[name] = rng.uniform(1, 9, 30).round(1)
                levels = {
                    "stim_type": ["FAMOUS", "UNFAMILIAR", "SCRAMBLED"],
                    "face_type": ["famous", "unfamiliar"],
                    "repetition_type": ["1", "2", "famous"],
                }
                events = events.assign(**{k: np.resize(v, 30) for k, v in levels.items()})
                names = ["framewise_displacement", "csf", "white_matter"]
                names += [f"a_comp_cor_0{index}" for index in range(6)]
                confounds = {name: rng.normal(size=VOLUMES) for name in names}
                bold = planted.add_run(
                    stem, None if task == "rest" else events, confounds=confounds
                )
                raw_bold = RAW / planted.folder_of(stem) / f"{stem}_bold.nii.gz"
                raw_bold.parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(bold, raw_bold)
                scans.append(
                    {"filename": f"func/{raw_bold.name}", "runnum": number, "mood": rng.normal()}
                )
            top = "_".join(filter(None, [f"sub-{subject}", session]))
            planted.write_table(scans, raw_bold.parents[1] / f"{top}_scans.tsv")
    (RAW / f"task-{task}_bold.json").write_text(json.dumps({"RepetitionTime": TR}))
    description = {"Name": "x", "BIDSVersion": "1.9.0", "GeneratedBy": [{"Name": "fMRIPrep"}]}
    for root in (RAW, PREPROCESSED):
        (root / "dataset_description.json").write_text(json.dumps(description))


def pybids_outputs(document):
    """By node: its outputs at the TR, and for a Run node those at pybids' own rate too."""
    document = json.loads(json.dumps(document))
    document["Nodes"] = [one for one in document["Nodes"] if one["Level"] != "Dataset"]
    names = [one["Name"] for one in document["Nodes"]]
    document["Edges"] = [e for e in document.get("Edges", ()) if e["Destination"] in names]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        layout = BIDSLayout(RAW, validate=False, derivatives=PREPROCESSED.absolute())
        graph = BIDSStatsModelsGraph(layout, document)
        graph.load_collections(nodes=names[:1], desc="preproc")
        graph.load_collections(nodes=names[1:])
        fine = graph.root_node.run(sampling_rate=RATE)
        graph.run_graph()
    return {name: one.outputs_ for name, one in graph.nodes.items()}, fine


def group_key(entities, group_by):
    """Subjects are never pooled, whatever GroupBy says."""
    keys = {"subject": "sub", "session": "ses", "run": "run"}
    values = {name: entities.get(name, entities.get(keys[name])) for name in keys}
    return tuple(str(values[name] or "").lstrip("0") for name in keys if name in group_by)


def their_contrasts(output):
    contrasts = {}
    for one in output.contrasts:
        rows = np.atleast_2d(np.array(one.weights, object))
        weights = [[float(Fraction(str(weight))) for weight in row] for row in rows]
        contrasts[one.name] = (
            one.test,
            [dict(zip(one.conditions, row, strict=True)) for row in weights],
        )
    return contrasts


def compare_fit(fit, output, fine):
    ours = planted.planned_columns(fit)
    # Every run has a constant, and pybids leaves filtering to the estimator.
    terms = [name for name in ours if name != "constant" and not name.startswith("drift_")]
    assert sorted(terms) == sorted(set(output.X) - {"intercept", "Intercept"})
    for term in terms:
        if re.match(CONFOUNDS, term):
            expected = output.X[term].to_numpy()
            assert_allclose(ours[term] - ours[term].mean(), expected - expected.mean(), atol=1e-9)
        else:
            # On its way to the TR, pybids stretches the time axis. Its own rate is free of that.
            expected = fine.X[term].to_numpy()[:: round(RATE * TR)]
            assert_allclose(ours[term], expected, atol=0.025 * np.ptp(expected), err_msg=term)
    expected = their_contrasts(output)
    if fit.node.dummies and fit.node.dummies.terms is None:
        expected.pop("intercept", None)
    assert {r.contrast.name: (r.contrast.test, r.contrast.rows) for r in fit.results} == expected


def compare_combination(combination, output):
    ours = pandas.DataFrame(combination.columns)
    theirs = output.X.astype(float).rename(columns={"Intercept": "intercept"})
    rows = zip(
        output.metadata["contrast"], output.metadata.get("run", [1] * len(theirs)), strict=True
    )
    theirs.index = [(name, int(run)) for name, run in rows]
    ours.index = [
        (r.contrast.name, int(r.group.entities.get("run", 1))) for r in combination.inputs
    ]
    # An estimate or a term that is zero throughout changes nothing, and is not listed.
    theirs = theirs.loc[theirs.any(axis=1), theirs.any(axis=0)]
    assert (sorted(ours), sorted(ours.index)) == (sorted(theirs), sorted(theirs.index))
    assert_allclose(ours, theirs.loc[ours.index, list(ours)], atol=1e-9)
    contrasts = {r.contrast.name: (r.contrast.test, r.contrast.rows) for r in combination.results}
    expected = their_contrasts(output)
    for name in [name for name in expected if name.endswith("_Intercept")]:  # of a Formula
        expected[name.removesuffix("_Intercept")] = expected.pop(name)[0], [{"intercept": 1}]
    if "contrast" in combination.node.group_by:
        assert contrasts == expected
    else:  # pybids lets a lone incoming contrast lead the names here too
        assert sorted(map(str, contrasts.values())) == sorted(map(str, expected.values()))


def compare(document, theirs=None):
    Path("model.json").write_text(json.dumps(document))
    plans = planted.plan(model="model.json").plans.values()
    outputs, fine = pybids_outputs(theirs or document)
    for one in next(iter(plans)).nodes:
        models = [model for plan in plans for model in plan.models if model.node.name == one.name]
        ours, expected = {}, {}
        for model in models:
            incoming = model.inputs[0].contrast.name if "contrast" in one.group_by else None
            ours[group_key(model.group.entities, one.group_by), incoming] = model
        for index, output in enumerate(outputs[one.name]):
            incoming = output.entities.get("contrast")
            expected[group_key(output.entities, one.group_by), incoming] = index, output
        assert (len(ours), set(ours)) == (len(models), set(expected))
        for key, (index, output) in expected.items():
            if one.level == "Run":
                compare_fit(ours[key], output, fine[index])
            else:
                compare_combination(ours[key], output)


def write_study_for(path):
    document = json.loads(path.read_text())
    task = np.ravel(document["Input"]["task"])[0]
    group_by = document.get("Nodes", [{}])[0].get("GroupBy")
    # pybids convolves the events of joined runs on one clock, and can pool subjects.
    runs = {"runs": ("",)} if group_by == ["subject"] or task == "fingerfootlips" else {}
    subjects = {"subjects": ("01",)} if group_by == ["run"] else {}
    sessions = {"sessions": ("ses-test", "ses-retest")} if task == "fingerfootlips" else {}
    write_study(task, **runs, **subjects, **sessions)
    return document


@needs_shared
@pytest.mark.parametrize("path", MODELS, ids=lambda path: path.stem)
def test_a_sample_model_gives_pybids_designs(path):
    document = write_study_for(path)
    # pybids reads no drafts and no Model.HRF, and needs Factor before a level is named.
    theirs = current_form(json.loads(json.dumps(document)), [])
    first = theirs["Nodes"][0]
    steps = first.setdefault(
        "Transformations", {"Transformer": "pybids-transforms-v1", "Instructions": []}
    )["Instructions"]
    if "HRF" in first["Model"]:
        steps.append(step("Convolve", *first["Model"].pop("HRF")["Variables"]))
    if "MoAE" in path.name:
        steps.insert(0, planted.FACTOR)
    if "FaceRep" in path.name:
        steps[:] = json.loads(json.dumps(steps).replace("==", ".").replace("AND", "And"))
        steps.insert(0, step("Factor", "face_type", "repetition_type"))
    if "ds000117" in path.name:  # in a draft, the incoming contrast's name stands for its mean
        del theirs["Nodes"][1]["DummyContrasts"]["Contrasts"]
    if "ds000114" in path.name:  # its Split of a contrast is of a draft that pybids has left
        del theirs["Nodes"][1:], document["Steps"][1:]
    compare(document, theirs)


@needs_shared
@pytest.mark.parametrize("path", MODELS, ids=lambda path: path.stem)
def test_a_sample_model_runs_through_its_subject_level(path, fit_study):
    write_study_for(path)
    fit_study(f"--model {path} --participant-label 01")
    (plan,) = planted.plan(model=path, participants=["01"]).plans.values()
    for one in plan.nodes:
        models = [model for model in plan.models if model.node is one]
        names = [f"{r.key}_stat-z_statmap.nii.gz" for model in models for r in model.results]
        for name in names or [f"{models[0].group.stem}_desc-denoised_bold.nii.gz"]:
            values = planted.nb.load(planted.output(name)).get_fdata()
            assert 0 < np.sqrt(np.mean(values**2)) < 3  # the data are noise


def chains(rng):
    """Transformations of the events, each with the variables that it makes."""

    def either():
        return bool(rng.integers(2))

    def copied(source, name, *steps):
        return [step("Copy", source, Output=[name]), *steps]

    limit, weights = rng.uniform(3, 6), rng.normal(size=2).tolist()
    constraint, logic = rng.choice(["drop_one", "mean_zero"]), rng.choice(["And", "Or"])
    return {
        "v": [step("Demean", "gain", Output=["v"])],
        "[gl]*_z": [step("Scale", "gain", "loss", Demean=[True, False], OutputSuffix="_z")],
        "cRT": [step("Scale", "RT", Rescale=False, OutputPrefix="c")],
        "high": copied(
            "gain",
            "high",
            step("Threshold", "high", Threshold=limit, Above=either(), Binarize=either()),
        ),
        "d": copied(
            "loss", "d", step("Demean", "d"), step("Threshold", "d", Threshold=1, Signed=False)
        ),
        "net": [step("Sum", "gain", "loss", Weights=weights, Output="net")],
        "both": [step("Product", "gain", "RT", Output="both")],
        "other": [step("Orthogonalize", "loss", Other=["gain"], Output=["other"])],
        "r.*": copied("rt", "r", step("Split", "r", By=["trial_type"])),
        "s.*": copied("RT", "s", step("Split", "s", By=["face_type", "stim_type"])),
        "some": [
            step("Filter", "gain", By="trial_type", Query="trial_type != 'b'", Output=["some"])
        ],
        "big": copied("loss", "big", step("Filter", "big", Query="big > 4"), step("Demean", "big")),
        "f.*": copied("stim_type", "f", step("Factor", "f", Constraint=constraint)),
        "g-*": copied(
            "stim_type",
            "g",
            step("Factor", "g", Constraint="drop_one", RefLevel="SCRAMBLED", Sep="-"),
        ),
        "logic": [
            step("Copy", "answer", "face_type", Output=["p", "q"]),
            step("Factor", "p", "q"),
            step(logic, "p.hit", "q.famous", Output="logic"),
        ],
        "fast": copied("RT", "fast", step("Threshold", "fast", Threshold=5), step("Not", "fast")),
        "long": copied("gain", "long", step("Assign", "rt", Target="long", TargetAttr="duration")),
        "w": copied(
            "answer",
            "w",
            step("Replace", "w", Replace={"hit": "yes"}),
            step("Factor", "w"),
            step("Rename", "w.yes", Output=["w"]),
        ),
        "before": [
            step(
                "Lag", "gain", Shift=int(rng.integers(1, 3)), Difference=either(), Output=["before"]
            )
        ],
        "x[12]": copied("loss", "x1", step("Rename", "x1", Output=["x2"]), step("DropNA", "x2")),
        "y?": [step("Copy", "RT", "rt", Output=["y1", "y2"]), step("Delete", "y1")],
    }


def generated_model(seed):
    """Successive seeds go through all the chains, and through four kinds of Subject node."""
    rng = np.random.default_rng(seed)
    available = chains(rng)
    terms = [list(available)[(3 * seed + index) % len(available)] for index in range(3)]
    steps = [one for term in terms for one in available[term]]
    steps += [planted.FACTOR, step("Convolve", *planted.AB, *terms)]
    steps.append(step("Lag", "trans_x", Shift=rng.choice([1, -1, 0.5]), Output=["trans_lagged"]))
    steps.append(step("Demean", "csf"))
    weights = rng.normal(size=(2, 2)).round(2).tolist()
    contrasts = [
        contrast("one", planted.AB, weights[0]),
        contrast("two", planted.AB, ["1/3", "-2/3"]),
    ]
    first = node(
        "Run",
        "run",
        ["run", "subject"],
        [*planted.AB, *terms, "trans_*", "csf", 1],
        steps,
        contrasts,
    )
    by_contrast = ["subject", "contrast"]
    late = step("Threshold", "runnum", Threshold=2, Binarize=True, Output=["late"])
    second = [
        planted.mean_node(),
        node("Session", "subject", by_contrast, [1, "mood"], [step("Scale", "mood")]),
        node(
            "Subject",
            "subject",
            ["subject"],
            ["one", "two"],
            (),
            [contrast("f", ["one", "two"], weights, "F")],
        ),
        node(
            "Session", "subject", by_contrast, ["late", "mood", 1], [late], Formula="1 + late:mood"
        ),
    ][seed % 4]
    edge = {"Source": "run", "Destination": "subject"}
    if seed % 4 == 0:
        edge["Filter"] = {"contrast": ["two"]}
    return {"Name": "m", "BIDSModelVersion": "1.0.0", "Nodes": [first, second], "Edges": [edge]}


@needs_version("pybids", "0.22")  # 0.19 itself fails on one of them
@pytest.mark.parametrize("seed", range(12))
def test_a_generated_model_gives_pybids_designs(seed):
    write_study("any")
    compare(generated_model(seed))
