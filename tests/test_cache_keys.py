"""A stage's cache key changes with all that its result depends on, and with nothing else.

The tables here say what each stage depends on. They are written out on purpose: a table that
was derived from the stages' own lists would agree with any mistake in them. No stage runs, so the
input files hold arbitrary text.
"""

import shutil
from pathlib import Path
from typing import NamedTuple

import pytest

from nipype_reml import interfaces, tasks
from nipype_reml.options.fit import OPTIONS
from nipype_reml.stages import bold_prep, combine_runs, contrast_maps, design_build
from nipype_reml.stages.catalogue import STAGES
from nipype_reml.stages.graph import Graph, Link, add_fit, default_variants

DESIGN = "DesignLoad"
GRID = "ABGridSetup"
SCAN = "REMLScan"
FILTER = "MedianFilterAB"
FIT = "GLSQFit"
STATS = "GLTStats"
PREP = "BoldPrep"
BUILD = "DesignBuild"
MAPS = "ContrastMaps"
COMBINE = "CombineRuns"
DECLARATIONS = STAGES | {
    m.STAGE.name: m.STAGE for m in (bold_prep, combine_runs, contrast_maps, design_build)
}


class Input(NamedTuple):
    values: list  # each means something else than the others, and than the default
    changes: set  # the stages whose result depends on it
    only_taken_by: frozenset = frozenset()  # those that accept it, with no effect on the result


ON = [True]
ONE_FILE = ["a.txt", "b.txt", "a.txt[0]", "a.txt[1]"]
FILES = [["a.txt"], ["b.txt"], ["a.txt[0]"], ["a.txt", "b.txt"], ["b.txt", "a.txt"]]
GLTS = [[("a.txt", "x")], [("SYM: face", "x")], [("SYM: house", "x")], [("SYM: face", "y")]]

OPTION_TABLE = {
    "bold": Input(FILES, {DESIGN, SCAN, FIT, PREP, BUILD}),
    "matrix": Input(ONE_FILE, {DESIGN}),
    "matim": Input(ONE_FILE, {DESIGN}),
    "polort": Input([0, 2], {DESIGN}),
    "addbase": Input(FILES, {DESIGN}),
    "slibase": Input(FILES, {DESIGN}),
    "slibase_sm": Input(FILES, {DESIGN}),
    "dsort": Input(FILES, {FIT}),
    "dsort_nods": Input(ON, set()),  # it adds steps to the graph
    "nodmbase": Input(ON, {DESIGN, FIT}),
    "goforit": Input(ON, {DESIGN}),
    "mask": Input(ONE_FILE, {SCAN, FILTER, FIT}),
    "automask": Input(ON, {SCAN, FIT}),
    "statmask": Input(ONE_FILE, {STATS}),
    "noise": Input(["ar1", "auto"], {GRID}),  # the scan reads it from the grid's file
    "grid": Input([4, 5], {GRID, FIT}),
    "max_a": Input([0.5, 0.6], {GRID, FIT}),
    "max_b": Input([0.5, 0.6], {GRID, FIT}),
    "negcor": Input(ON, {GRID}),
    "wnplus": Input(ON, {GRID}),
    "corcut": Input([0.001, 0.002], {GRID, FIT}),
    "exhaustive": Input(ON, {SCAN}),
    "criterion": Input(["ml"], {SCAN}),
    "refine": Input(ON, {SCAN}),
    "iterate": Input(ON, {SCAN}),
    "acf_fwhm": Input([4.0, 6.0], {SCAN}),
    "parcels": Input(ONE_FILE, {SCAN}),
    "mfilt": Input([4.0, -4.0], {FILTER}),
    "ab": Input([*ONE_FILE, "=0.5,0", "=0.5,0.1"], {FILTER, FIT}),
    "glts": Input(GLTS, {STATS}),
    "tcon": Input(ONE_FILE[:2], {STATS}),
    "fcon": Input(ONE_FILE[:2], {STATS}),
    "fout": Input(ON, {STATS}),
    "tout": Input(ON, {STATS}),
    "rout": Input(ON, {STATS}),
    "seout": Input(ON, {STATS}),
    "tr_times": Input([0.5, 1.0], {STATS}),
    "lss": Input(["face", "house"], {STATS}),
    "iresp": Input(["face", "house"], {STATS}),
    "sresp": Input(["face", "house"], {STATS}),
    "nobout": Input(ON, {FIT}),
    "nofdr": Input(ON, {STATS}),
    "ols": Input(ON, {FIT}),
    "fitts": Input(ON, {FIT}),
    "errts": Input(ON, {FIT}),
    "wherr": Input(ON, {FIT}),
    "jobs": Input([2, 3], set(), {SCAN, FIT, STATS, PREP, COMBINE}),
    "maxmem": Input([1 << 30, "2G"], set(), {SCAN, FIT, STATS, PREP, COMBINE}),
}

TABLE = OPTION_TABLE | {
    "design": Input(ONE_FILE[:2], {GRID, SCAN, FIT}),
    "ab_grid": Input(ONE_FILE[:2], {SCAN}),
    "fit": Input(ONE_FILE[:2], {STATS, MAPS}),
    "matrix_glts": Input(ONE_FILE[:2], {STATS}),
    "mask_files": Input(FILES, {PREP}),
    "unsteady": Input(ONE_FILE[:2], {PREP}),
    "smoothing": Input([4.0, 6.0], {PREP}),
    "scale": Input([False], {PREP}),
    "aggregate": Input(["mean", "pca"], {PREP}),
    "mesh_files": Input(FILES, {PREP}),
    "region": Input(ONE_FILE[:2], {PREP}),
    "dummy_scans": Input([0, 2], {BUILD}),
    "events": Input(FILES, {BUILD}),
    "confounds": Input(FILES, {BUILD}),
    "session_info": Input([[{"scans": "a.txt"}], [{"scans": "a.txt", "hpf": 9}]], {BUILD}),
    "contrasts": Input([["d=a"], ["d=b"], [("d", "T", ["a"], [1])]], {BUILD}),
    "tr": Input([1.0, 2.0], {BUILD}),
    "start_time": Input([0.0, 1.0], {BUILD}),
    "hrf": Input(["glover", "GAM"], {BUILD}),
    "modulators": Input([["x"], ["y"]], {BUILD}),
    "shift_onsets": Input([-2.0, 1.5], {BUILD}),
    "factors": Input([["x"], ["y"]], {BUILD}),
    "condition_column": Input(["x", "y"], {BUILD}),
    "confound_columns": Input([[], ["x"], ["y"]], {BUILD}),
    "drift": Input(["none", "legendre"], {BUILD}),
    "high_pass": Input([0.01, 0.02], {BUILD}),
    "fd_threshold": Input([0.5, 0.9], {BUILD}),
    "bucket": Input(ONE_FILE[:2], {MAPS}),
    "tests": Input(ONE_FILE[:2], {MAPS}),
    "fit_files": Input(FILES[:2] + FILES[3:], {COMBINE}),
    "matrix_files": Input(FILES[:2] + FILES[3:], {COMBINE}),
}

# What each stage is given before one input is changed.
BASE_INPUTS = {
    DESIGN: {"bold": ["base.txt"]},
    GRID: {"design": "base.txt"},
    SCAN: {"design": "base.txt", "ab_grid": "base.txt", "bold": ["base.txt"]},
    FILTER: {"ab": "base.txt", "mfilt": 9.0},
    FIT: {"design": "base.txt", "bold": ["base.txt"]},
    STATS: {"fit": "base.txt"},
    PREP: {"bold": ["base.txt"]},
    BUILD: {"bold": ["base.txt"]},
    MAPS: {"fit": "base.txt", "bucket": "base.txt", "tests": "base.txt"},
    COMBINE: {"fit_files": ["base.txt"], "matrix_files": ["base.txt"]},
}


def takers(name):
    return TABLE[name].changes | TABLE[name].only_taken_by


CASES = [(stage, name) for name in TABLE for stage in sorted(takers(name))]
FILE_CASES = [(stage, name) for stage, name in CASES if "a.txt" in str(TABLE[name].values[0])]


def nipype_key(stage, inputs):
    interface = getattr(interfaces, stage)
    traits = {"num_threads" if name == "jobs" else name: value for name, value in inputs.items()}
    return interface(**traits).inputs.get_hashval()[1]


def pydra_key(stage, inputs):
    task = getattr(tasks, stage)
    return task(**inputs)._checksum  # the name of its folder in the cache


@pytest.fixture(params=[nipype_key, pydra_key], ids=["nipype", "pydra"])
def key(request):
    """Gives an engine's hash of a stage with its base inputs and some changes."""
    for name in ("base.txt", "a.txt", "b.txt"):
        Path(name).write_text(f"the content of {name}")
    return lambda stage, **changes: request.param(stage, BASE_INPUTS[stage] | changes)


def test_the_tables_name_every_option_and_stage():
    assert set(OPTION_TABLE) == set(OPTIONS)
    assert set(BASE_INPUTS) == set(DECLARATIONS)


@pytest.mark.parametrize("stage", BASE_INPUTS)
def test_a_stage_takes_the_inputs_in_the_table_and_no_others(stage):
    assert set(DECLARATIONS[stage].inputs) == {name for name in TABLE if stage in takers(name)}


@pytest.mark.parametrize("sidecar", ["base.json", "a.json"])
def test_a_built_design_depends_on_the_sidecars_of_its_runs_and_confounds(key, sidecar):
    keys = {key(BUILD, confounds=["a.txt"])}
    for content in ("{}", '{"StartTime": 1}'):
        Path(sidecar).write_text(content)
        keys.add(key(BUILD, confounds=["a.txt"]))
    assert len(keys) == 3


@pytest.mark.parametrize(("stage", "name"), CASES)
def test_the_key_changes_exactly_when_the_result_can(key, stage, name):
    keys = [key(stage)] + [key(stage, **{name: value}) for value in TABLE[name].values]
    n_expected = len(keys) if stage in TABLE[name].changes else 1
    assert len(set(keys)) == n_expected


@pytest.mark.parametrize(("stage", "name"), FILE_CASES)
def test_a_file_counts_by_its_content_and_not_by_its_folder(key, monkeypatch, stage, name):
    change = {name: TABLE[name].values[0]}
    original = key(stage, **change)
    Path("moved").mkdir()
    for file in ("base.txt", "a.txt"):
        shutil.copy(file, "moved")
    monkeypatch.chdir("moved")
    assert key(stage, **change) == original
    Path("a.txt").write_text("THE CONTENT OF A.TXT")
    assert key(stage, **change) != original


def test_an_option_set_to_its_default_is_the_same_as_none(key):
    assert key(FIT, automask=False, dsort=[]) == key(FIT)
    assert key(STATS, tout=False, glts=[]) == key(STATS)


@pytest.mark.parametrize(
    ("design", "depends_on_data"),
    [
        ({"matrix": "base.txt"}, False),
        ({"matim": "base.txt"}, False),
        ({"matrix": "base.txt", "addbase": ["base.txt"]}, False),
        ({"polort": 2}, True),
        ({"matrix": "base.txt", "slibase": ["base.txt"]}, True),
        ({"matim": "base.txt", "slibase_sm": ["base.txt"]}, True),
    ],
)
def test_a_design_depends_on_the_data_only_for_their_size(key, design, depends_on_data):
    changed = key(DESIGN, bold=["a.txt"], **design) != key(DESIGN, bold=["b.txt"], **design)
    assert changed == depends_on_data


# The steps of the largest graph: a median filter, and a fit in each of the four variants.
FITS = {"glsq_fit", "glsq_fit_nods", "glsq_fit_ols", "glsq_fit_ols_nods"}
REML_FITS = {"glsq_fit", "glsq_fit_nods"}
NODS_FITS = {"glsq_fit_nods", "glsq_fit_ols_nods"}
STEPS = {
    DESIGN: {"design_load"},
    GRID: {"ab_grid_setup"},
    SCAN: {"reml_scan"},
    FILTER: {"median_filter"},
    FIT: FITS,
    STATS: {"glt_stats", "glt_stats_nods", "glt_stats_ols", "glt_stats_ols_nods"},
}
NOISE_STEPS = STEPS[GRID] | STEPS[SCAN] | STEPS[FILTER]
ALL_STEPS = set().union(*STEPS.values())
LARGEST = {"bold": ["base.txt"], "mfilt": 9.0, "dsort": ["base.txt"], "dsort_nods": True}

GRID_OPTIONS = ("grid", "max_a", "max_b", "corcut")
# Steps that must not get an option, although their stage takes it.
WITHHELD = {
    "mask": {"median_filter"},  # the scan's map is masked already
    "dsort": NODS_FITS,
    "nodmbase": NODS_FITS,  # in a fit, it applies only to the -dsort regressors
    **dict.fromkeys(GRID_OPTIONS, FITS),  # the scan's map carries its own grid
}
SHAPING_OPTIONS = ("ab", "ols", "dsort_nods")  # they decide which steps there are


def inputs_by_step(values):
    graph = Graph()
    add_fit(graph, values, default_variants(values, with_ols=True))
    return {step.name: step.inputs for step in graph.steps}


def changes_by_step(values, name, value):
    """The inputs that differ when an option is set, for the steps that have any."""
    before = inputs_by_step(values)
    after = inputs_by_step(values | {name: value})
    assert set(after) == set(before)
    changes = {}
    for step in after:
        for field in before[step].keys() | after[step].keys():
            if after[step].get(field) != before[step].get(field):
                changes.setdefault(step, {})[field] = after[step].get(field)
    return changes


@pytest.mark.parametrize("name", [name for name in OPTION_TABLE if name not in SHAPING_OPTIONS])
def test_an_option_reaches_its_steps_and_no_others(name):
    value = TABLE[name].values[0]
    steps = {step for stage in takers(name) - {PREP, BUILD, COMBINE} for step in STEPS[stage]}
    steps -= WITHHELD.get(name, set())
    assert changes_by_step(LARGEST, name, value) == {step: {name: value} for step in steps}


@pytest.mark.parametrize("name", ["ab", *GRID_OPTIONS])
def test_a_given_map_and_its_grid_reach_only_the_reml_fits(name):
    value = TABLE[name].values[0]
    changes = changes_by_step(LARGEST | {"ab": "base.txt"}, name, value)
    assert changes == {step: {name: value} for step in REML_FITS}


@pytest.mark.parametrize(
    ("changes", "dropped"),
    [
        ({}, set()),
        ({"mfilt": None}, {"median_filter"}),
        ({"ab": "base.txt"}, NOISE_STEPS),
        ({"ols": True}, NOISE_STEPS | REML_FITS | {"glt_stats", "glt_stats_nods"}),
        ({"dsort_nods": False}, NODS_FITS | {"glt_stats_nods", "glt_stats_ols_nods"}),
    ],
)
def test_the_options_that_shape_the_graph(changes, dropped):
    steps = inputs_by_step(LARGEST | changes)
    assert set(steps) == ALL_STEPS - dropped
    ols_steps = {step for step, inputs in steps.items() if inputs.get("ols")}
    assert ols_steps == FITS - REML_FITS - dropped


def test_each_step_reads_the_outputs_that_it_should():
    """An option changes the keys of later steps only through these files."""
    design = Link("design_load", "design")
    expected = {
        "design_load": {},
        "ab_grid_setup": {"design": design},
        "reml_scan": {"design": design, "ab_grid": Link("ab_grid_setup", "ab_grid")},
        "median_filter": {"ab": Link("reml_scan", "ab")},
    }
    for fit in FITS:
        expected[fit] = {"design": design}
        if fit in REML_FITS:
            expected[fit]["ab"] = Link("median_filter", "ab")
        expected[fit.replace("glsq_fit", "glt_stats")] = {
            "fit": Link(fit, "fit"),
            "matrix_glts": Link("design_load", "matrix_glts"),
        }
    links = {
        step: {name: value for name, value in inputs.items() if isinstance(value, Link)}
        for step, inputs in inputs_by_step(LARGEST).items()
    }
    assert links == expected
