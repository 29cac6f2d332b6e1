"""The public API is documented, has examples that pytest runs, and keeps what was released."""

import doctest
import inspect
import pickle
import re
from functools import cache
from importlib import import_module
from pkgutil import resolve_name

import attrs
import numpy as np
import pytest
from pydra.compose.base.task import Task

import nipype_reml
from nipype_reml import bids, interfaces, tasks, workflows
from nipype_reml.options.fit import OPTIONS
from nipype_reml.options.study import Analysis
from nipype_reml.stages.catalogue import STAGES
from nipype_reml.stages.definition.docstrings import fill_docstring
from nipype_reml.stages.first_level import FIRST_LEVEL_OPTIONS

PACKAGES = ("interfaces", "tasks", "workflows", "bids", "simulate")
# Pydra and our task factory fill these in.
INTERNAL_FIELDS = {"function", "constructor", "stage_module"}
# It needs a cluster; tests/test_slurm.py runs it on one.
WITHOUT_EXAMPLE = {"tasks.SlurmWorker.run"}

# What the releases offered. Add to these lists at a release, and never take from them.
RELEASED_ATTRIBUTES = [
    "bids.ENTITIES",
    "interfaces.Remlfit.cmdline",
    "interfaces.Remlfit.num_threads",
    "interfaces.StageNode.mem_gb",
    "interfaces.StageNode.plugin_args",
]
RELEASED_SIGNATURES = {
    "bids.init_bids_wf": (
        "(bids_dir, out_dir, derivatives, work_dir, name='remlfit_bids_wf', **keywords)"
    ),
    "interfaces.StageNode": "(interface, name, mem_gb=None, **keywords)",
    "interfaces.StageNode.is_cached": "(self, rm_outdated=False)",
    "simulate.Example": "(bold, brain, design, glts)",
    "simulate.Example.write": "(self, folder)",
    "simulate.arma_noise": "(n_volumes, a, b, rng=None)",
    "simulate.simulate_example": (
        "(seed=0, shape=(18, 22, 12), run_lengths=(100, 100), tr=2.0, n_censored=6)"
    ),
    "simulate.write_bids": (
        "(folder, seed=0, subjects=('01', '02'), sessions=(), run_lengths=(100, 100), "
        "shape=(18, 22, 12), tr=2.0, start_time=0.0, surfaces=False)"
    ),
    "tasks.DesignLoad.given": "(self)",
    "tasks.SlurmWorker": "(loop=None, poll_delay=1, sbatch_args='', error=NOTHING)",
    "tasks.SlurmWorker.run": "(self, job, rerun=False)",
    "tasks.Submitter": "(worker='debug', **keywords)",
    "tasks.Submitter.__call__": "(self, task, hooks=None, raise_errors=True, rerun=False)",
    "workflows.init_first_level_wf": (
        "(name='first_level_wf', *, contrasts=None, confounds=None, **keywords)"
    ),
    "workflows.init_reml_wf": "(name='reml_wf', *, with_ols=False, **keywords)",
}
# Each interface and task, with its inputs and its outputs.
RELEASED_FIELDS = {
    "interfaces.ABGridSetup": (
        "corcut design grid max_a max_b negcor noise wnplus",
        "ab_grid",
    ),
    "interfaces.BoldPrep": (
        "aggregate bold mask_files maxmem mesh_files num_threads region scale smoothing unsteady",
        "brain mean prepared",
    ),
    "interfaces.CombineRuns": (
        "fit_files matrix_files maxmem num_threads",
        "effect stat variance z",
    ),
    "interfaces.ContrastMaps": (
        "bucket fit tests",
        "effect stat variance z",
    ),
    "interfaces.DesignBuild": (
        """
        bold condition_column confound_columns confounds contrasts drift dummy_scans events factors
        fd_threshold high_pass hrf modulators session_info shift_onsets start_time tr
        """,
        "matrix table tests unsteady",
    ),
    "interfaces.DesignLoad": (
        "addbase bold goforit matim matrix nodmbase polort slibase slibase_sm",
        "design matrix_glts",
    ),
    "interfaces.GLSQFit": (
        """
        ab automask bold corcut design dsort errts fitts grid mask max_a max_b maxmem nobout
        nodmbase num_threads ols wherr
        """,
        "beta errts fit fitts var wherr",
    ),
    "interfaces.GLTStats": (
        """
        fcon fit fout glts iresp lss matrix_glts maxmem nofdr num_threads rout seout sresp statmask
        tcon tout tr_times
        """,
        "bucket glt iresp lss sresp",
    ),
    "interfaces.GroupFit": (
        """
        blocks cluster_p contrast correction design_file effect_files f_rows fcon label mask maxmem
        mesh_files method min_coverage num_threads permutations regressors se_files subjects t_files
        tail tcon tfce variance_files weigh_subjects
        """,
        """
        cluster_table clusters dof effect i2 n_subjects p p_cluster_fwe p_cluster_mass_fwe
        p_tfce_fwe p_voxel_fwe permuted_stat q stat subject_weights tau2 tau2_block tau2_subject
        tfce_stat thresholded variance z
        """,
    ),
    "interfaces.MedianFilterAB": (
        "ab mask mfilt",
        "ab",
    ),
    "interfaces.REMLScan": (
        """
        ab_grid acf_fwhm automask bold criterion design exhaustive iterate mask maxmem num_threads
        parcels refine
        """,
        "ab",
    ),
    "interfaces.Remlfit": (
        """
        STATmask abfile acf_fwhm addbase args automask corcut criterion dsort dsort_nods environ
        errts_file exhaustive fcon fit fitts_file fout glt_file gltsym goforit grid in_files iresp
        iterate lss mask matim matrix max_a max_b maxmem mfilt negcor nobout nodmbase nofdr noise
        num_threads obeta obuck oerrts ofitts oglt out_file outputtype ovar overwrite parcels polort
        quiet rbeta_file refine report rout savefit seout slibase slibase_sm sresp tcon tout
        tr_times usetemp var_file verb wherr_file wnplus
        """,
        """
        brik_files errts_file errts_file_nods fitts_file fitts_file_nods glt_file glt_file_nods
        iresp iresp_nods lss lss_nods obeta obeta_nods obuck obuck_nods oerrts oerrts_nods ofitts
        ofitts_nods oglt oglt_nods out_file out_file_nods ovar ovar_nods rbeta_file rbeta_file_nods
        report savefit sresp sresp_nods var_file var_file_nods wherr_file wherr_file_nods
        """,
    ),
    "tasks.ABGridSetup": (
        "corcut design grid max_a max_b negcor noise wnplus",
        "ab_grid",
    ),
    "tasks.BoldPrep": (
        "aggregate bold jobs mask_files maxmem mesh_files region scale smoothing unsteady",
        "brain mean prepared",
    ),
    "tasks.CombineRuns": (
        "fit_files jobs matrix_files maxmem",
        "effect stat variance z",
    ),
    "tasks.ContrastMaps": (
        "bucket fit tests",
        "effect stat variance z",
    ),
    "tasks.DesignBuild": (
        """
        bold condition_column confound_columns confounds contrasts drift dummy_scans events factors
        fd_threshold high_pass hrf modulators session_info shift_onsets start_time tr
        """,
        "matrix table tests unsteady",
    ),
    "tasks.DesignLoad": (
        "addbase bold goforit matim matrix nodmbase polort slibase slibase_sm",
        "design matrix_glts",
    ),
    "tasks.FirstLevelWorkflow": (
        """
        ab acf_fwhm bold condition_column confound_columns confounds contrasts corcut criterion
        drift dummy_scans events exhaustive factors fd_threshold grid high_pass hrf iterate jobs
        mask max_a max_b maxmem mesh_files mfilt modulators negcor noise parcels refine scale
        session_info shift_onsets smoothing start_time tr wnplus
        """,
        "brain bucket effect fit matrix stat var variance z",
    ),
    "tasks.GLSQFit": (
        """
        ab automask bold corcut design dsort errts fitts grid jobs mask max_a max_b maxmem nobout
        nodmbase ols wherr
        """,
        "beta errts fit fitts var wherr",
    ),
    "tasks.GLTStats": (
        """
        fcon fit fout glts iresp jobs lss matrix_glts maxmem nofdr rout seout sresp statmask tcon
        tout tr_times
        """,
        "bucket glt iresp lss sresp",
    ),
    "tasks.GroupFit": (
        """
        blocks cluster_p contrast correction design_file effect_files f_rows fcon jobs label mask
        maxmem mesh_files method min_coverage permutations regressors se_files subjects t_files tail
        tcon tfce variance_files weigh_subjects
        """,
        """
        cluster_table clusters dof effect i2 n_subjects p p_cluster_fwe p_cluster_mass_fwe
        p_tfce_fwe p_voxel_fwe permuted_stat q stat subject_weights tau2 tau2_block tau2_subject
        tfce_stat thresholded variance z
        """,
    ),
    "tasks.MedianFilterAB": (
        "ab mask mfilt",
        "ab",
    ),
    "tasks.REMLScan": (
        """
        ab_grid acf_fwhm automask bold criterion design exhaustive iterate jobs mask maxmem parcels
        refine
        """,
        "ab",
    ),
    "tasks.RemlWorkflow": (
        """
        ab acf_fwhm addbase automask bold corcut criterion dsort dsort_nods errts exhaustive fcon
        fitts fout glts goforit grid iresp iterate jobs lss mask matim matrix max_a max_b maxmem
        mfilt negcor nobout nodmbase nofdr noise ols parcels polort refine rout seout slibase
        slibase_sm sresp statmask tcon tout tr_times wherr with_ols wnplus
        """,
        """
        ab beta beta_nods beta_ols beta_ols_nods bucket bucket_nods bucket_ols bucket_ols_nods
        design errts errts_nods errts_ols errts_ols_nods fit fit_nods fit_ols fit_ols_nods fitts
        fitts_nods fitts_ols fitts_ols_nods glt glt_nods glt_ols glt_ols_nods iresp iresp_nods
        iresp_ols iresp_ols_nods lss lss_nods lss_ols lss_ols_nods sresp sresp_nods sresp_ols
        sresp_ols_nods var var_nods var_ols var_ols_nods wherr wherr_nods wherr_ols wherr_ols_nods
        """,
    ),
}
RELEASED_REPLACEMENTS = {
    "fsl": "FILMGLS FEATModel Level1Design",
    "spm": """
        EstimateContrast EstimateModel Level1Design OneSampleTTestDesign Smooth Threshold
        TwoSampleTTestDesign
        """,
}
# What the results of `fit` and `fit_group` hold.
RELEASED_RESULTS = {
    "GroupResult": """
        beta columns components dof i2 method n_subjects subject_weights tau2 valid
        """,
    "OnsetTiming": "best evidence has_response is_wrong shifts voxels",
    "Result": """
        a b beta columns component_weights criterion dof fitted lam ljung_box ljung_box_dof
        noise_maps residuals sigma timing valid whitened_residuals
        """,
    "Statistics": "dof effect f f_p f_z far_tail p r2 se t t_dof z",
}
# The same for what the package itself exports.
RELEASED_AT_THE_TOP = {
    "FirstLevelModel": (
        "(t_r=None, slice_time_ref=0.0, hrf_model='glover', drift_model='cosine', high_pass=0.01,"
        " drift_order=1, fir_delays=None, min_onset=-24, mask_img=None, target_affine=None, "
        "target_shape=None, smoothing_fwhm=None, memory=None, memory_level=1, standardize=False, "
        "signal_scaling=0, noise_model='arma11', verbose=0, n_jobs=1, minimize_memory=True, "
        "subject_label=None, random_state=None, reports=True)"
    ),
    "FirstLevelModel.compute_contrast": (
        "(self, contrast_def, stat_type=None, output_type='z_score')"
    ),
    "FirstLevelModel.fit": (
        "(self, run_imgs, events=None, confounds=None, sample_masks=None, design_matrices=None, "
        "bins=100)"
    ),
    "FirstLevelModel.generate_report": (  # all but contrasts were keywords, and more were refused
        "(self, contrasts=None, first_level_contrast=None, title=None, bg_img=None, "
        "threshold=None, alpha=0.001, cluster_threshold=0, height_control='fpr', two_sided=False, "
        "min_distance=8.0, plot_type='slice', cut_coords=None, display_mode=None, "
        "report_dims=(800, 800))"
    ),
    "GroupResult.test": "(self, contrast=None)",
    "RandomEffect": "(columns)",
    "Result.test": "(self, glt)",
    "first_level_from_bids": "(*arguments, **keywords)",
    "fit": (
        "(data, design, *, run_starts=(0,), keep=None, ab=None, ols=False, noise='arma11', "
        "tr=None, grid=3, max_a=0.8, max_b=0.8, negcor=False, wnplus=False, corcut=0.0001, "
        "exhaustive=False, criterion='reml', refine=False, iterate=False, parcels=None, "
        "components=None, goforit=False, jobs=None)"
    ),
    "fit_group": (  # its method was "mixed", which None still means for a plain mean
        "(effects, variances=None, design=None, *, method=None, min_coverage=0.5, jobs=None)"
    ),
}


def look_up(name):
    package, attributes = name.split(".", 1)
    return resolve_name(f"nipype_reml.{package}:{attributes}")


def our_public_members(cls):
    """The methods and properties that a class has from our own code."""
    for base in cls.__mro__:
        if not base.__module__.startswith("nipype_reml."):
            continue
        for name, member in vars(base).items():
            is_public = name == "__call__" or not name.startswith("_")
            if is_public and (inspect.isfunction(member) or isinstance(member, property)):
                yield name


def public_names():
    names = []
    for package in PACKAGES:
        for export in import_module(f"nipype_reml.{package}").__all__:
            name = f"{package}.{export}"
            exported = look_up(name)
            if callable(exported):
                names.append(name)
            if inspect.isclass(exported):
                names += [f"{name}.{member}" for member in our_public_members(exported)]
    return names


PUBLIC_NAMES = public_names()


def fields_of(cls):
    """The inputs and outputs of an interface or task, or None for anything else."""
    if hasattr(cls, "input_spec"):
        return [set(spec().copyable_trait_names()) for spec in (cls.input_spec, cls.output_spec)]
    if hasattr(cls, "Outputs"):
        return [
            {field.name for field in attrs.fields(part) if not field.name.startswith("_")}
            - INTERNAL_FIELDS
            for part in (cls, cls.Outputs)
        ]
    return None


def section(documented, title):
    """The text of a numpydoc section. It is empty if there is none."""
    parts = re.split(r"(?m)^([A-Z][\w ]+)\n-{3,}\n", inspect.cleandoc(documented.__doc__))
    return dict(zip(parts[1::2], parts[2::2], strict=True)).get(title, "")


def names_in(documented, title):
    """The names that a section lists with a description and, but for ``**keywords``, a type."""
    text = section(documented, title)
    names = set(re.findall(r"(?m)^\*\*(\w+)\n {4}\S", text))
    for listed in re.findall(r"(?m)^(\w[\w, ]*) : \S.*\n {4}\S", text):
        names.update(listed.split(", "))
    return names


@cache
def collected_docstrings(module_name):
    """The docstrings with examples that --doctest-modules finds in a module."""
    tests = doctest.DocTestFinder().find(import_module(module_name))
    return {test.docstring for test in tests if test.examples}


def plain_signature(function):
    """Without annotations, and without the name of ``**keywords``, which no caller uses."""
    parameters = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.VAR_KEYWORD:
            parameter = parameter.replace(name="keywords")
        parameters.append(parameter.replace(annotation=parameter.empty))
    return str(inspect.Signature(parameters))


@pytest.mark.parametrize("name", PUBLIC_NAMES)
def test_the_docstring_covers_the_inputs_and_outputs(name):
    documented = look_up(name)
    summary = inspect.cleandoc(documented.__doc__).split("\n\n")[0]
    assert summary.endswith(".") and "\n" not in summary
    if isinstance(documented, property):
        return
    if fields_of(documented):
        inputs, outputs = fields_of(documented)
        assert names_in(documented, "Parameters") == inputs
        if documented is tasks.RemlWorkflow:  # its text explains the endings once
            outputs = {re.sub("_ols|_nods", "", output) for output in outputs}
        assert names_in(documented, "Returns") == outputs
        return
    parameters = set(inspect.signature(documented).parameters) - {"self"}
    assert names_in(documented, "Parameters") == parameters
    if inspect.isfunction(documented):
        assert section(documented, "Returns")


@pytest.mark.parametrize("name", [name for name in PUBLIC_NAMES if name not in WITHOUT_EXAMPLE])
def test_pytest_finds_an_example_to_run(name):
    documented = look_up(name)
    examples = doctest.DocTestParser().get_examples(section(documented, "Examples"))
    assert any(example.want for example in examples)
    assert not any(doctest.SKIP in example.options for example in examples)
    defined = documented.fget if isinstance(documented, property) else documented
    assert documented.__doc__ in collected_docstrings(defined.__module__)


def test_the_workflows_document_every_option_and_show_every_stage():
    assert names_in(workflows.init_reml_wf, "Other Parameters") == set(OPTIONS)
    folders = {"bids_dir", "out_dir", "derivatives"}
    bids_options = set(inspect.signature(Analysis).parameters) - folders
    assert names_in(bids.init_bids_wf, "Other Parameters") == bids_options
    assert names_in(workflows.init_first_level_wf, "Other Parameters") == set(FIRST_LEVEL_OPTIONS)
    first_levels = workflows.init_first_level_wf, tasks.FirstLevelWorkflow
    for workflow in (workflows.init_reml_wf, tasks.RemlWorkflow, bids.init_bids_wf, *first_levels):
        introduction = workflow.__doc__.split("Parameters\n")[0]
        assert "-->" in introduction
        assert [stage for stage in STAGES if stage not in introduction] == []


def test_an_input_is_documented_with_its_type_and_flag():
    assert "\nmfilt : float\n    ``-Mfilt``: " in interfaces.MedianFilterAB.__doc__
    assert "\ntout : bool, optional\n    ``-tout``: " in tasks.GLTStats.__doc__


def test_a_docstring_stripped_by_python_is_left_alone():
    def stripped():
        pass

    assert fill_docstring(options="text")(stripped).__doc__ is None


@pytest.mark.parametrize("name", [*RELEASED_ATTRIBUTES, *RELEASED_SIGNATURES, *RELEASED_FIELDS])
def test_a_released_name_is_still_exported(name):
    package, export, *_ = name.split(".")
    assert export in import_module(f"nipype_reml.{package}").__all__
    assert look_up(name) is not None


@pytest.mark.parametrize("tool", RELEASED_REPLACEMENTS)
def test_released_replacements_remain(tool):
    module = import_module(f"nipype_reml.interfaces.{tool}")
    # ``__all__`` also lists Nipype's own nodes, which the module finds only when asked.
    ours = set(module.__all__) & set(vars(module))
    assert set(RELEASED_REPLACEMENTS[tool].split()) - ours == set()


def test_released_results_are_exported_and_keep_their_attributes():
    data = np.random.default_rng(0).normal(100, 1, (60, 4))
    design = {"task": np.arange(60) % 10 < 5, "constant": np.ones(60)}
    result = nipype_reml.fit(data, design, ols=True, tr=2)
    group = nipype_reml.fit_group(data, method="ols")
    for value in (result, result.timing, result.test("task"), group):
        name = type(value).__name__
        assert name in nipype_reml.__all__ and getattr(nipype_reml, name) is type(value)
        assert set(RELEASED_RESULTS[name].split()) - set(dir(value)) == set()


@pytest.mark.parametrize("name", RELEASED_SIGNATURES)
def test_a_released_signature_is_unchanged(name):
    assert plain_signature(look_up(name)) == RELEASED_SIGNATURES[name]


@pytest.mark.parametrize("name", RELEASED_AT_THE_TOP)
def test_a_released_signature_of_the_package_is_unchanged(name):
    added = {"fit_group": ", subjects=None, blocks=None, weigh_subjects=False"}.get(name, "")
    expected = RELEASED_AT_THE_TOP[name].removesuffix(")") + added + ")"
    assert plain_signature(resolve_name(f"nipype_reml:{name}")) == expected


def test_a_task_is_called_as_pydras_are():
    """test_nesting.py has the released order of the arguments, which still works."""
    assert plain_signature(tasks.DesignLoad.__call__) == plain_signature(Task.__call__)


@pytest.mark.parametrize("name", RELEASED_FIELDS)
def test_released_traits_and_fields_remain_and_workers_can_find_their_class(name):
    cls = look_up(name)
    for released, present in zip(RELEASED_FIELDS[name], fields_of(cls), strict=True):
        assert set(released.split()) - present == set()
    assert pickle.loads(pickle.dumps(cls)) is cls
