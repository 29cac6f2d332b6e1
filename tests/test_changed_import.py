"""What a pipeline gets from our fsl and spm modules, with SPM and without it."""

import pickle
from importlib import import_module
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest
from nipype.interfaces import fsl as nipype_fsl
from nipype.interfaces import spm as nipype_spm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat, savemat
from spm_group_cases import (
    AFFINE,
    AGE,
    CLASSICAL,
    MEAN,
    first_level,
    one_sample,
    ring,
    save,
    subjects,
    two_samples,
)

from nipype_reml import InputError
from nipype_reml.interfaces import fsl, spm

OURS = {
    "fsl.model": "Level1Design FEATModel FILMGLS",
    "spm.model": "Level1Design OneSampleTTestDesign TwoSampleTTestDesign EstimateModel "
    "EstimateContrast Threshold",
    "spm.preprocess": "Smooth",
}
NODES = [(module, name) for module, names in OURS.items() for name in names.split()]


@pytest.fixture(autouse=True)
def without_matlab(monkeypatch):
    monkeypatch.setenv("MATLABCMD", "no-such-matlab")
    monkeypatch.setattr(nipype_spm.SPMCommand, "_matlab_cmd", "no-such-matlab")


@pytest.fixture
def calls(monkeypatch):
    """Stand in for SPM. This lists each node of Nipype's that runs, with its inputs."""
    calls = []

    def run(node, runtime):
        calls.append((type(node), node.inputs.get_traitsfree()))
        savemat("SPM.mat", {"SPM": len(calls)})
        return runtime

    def outputs(node, *_):
        outputs = node._outputs()
        if isinstance(node, nipype_spm.Threshold):
            outputs.trait_set(n_clusters=0, cluster_forming_thr=4.5)
        else:
            outputs.spm_mat_file = str(Path("SPM.mat").absolute())
        return outputs

    installed = {"name": "SPM12", "path": "/spm", "release": "7487"}
    monkeypatch.setattr(nipype_spm.Info, "getinfo", lambda *_, **__: installed)
    monkeypatch.setattr(nipype_spm.SPMCommand, "_run_interface", run)
    monkeypatch.setattr(nipype_spm.SPMCommand, "aggregate_outputs", outputs)
    monkeypatch.setattr(nipype_spm.Threshold, "aggregate_outputs", outputs)
    return calls


@pytest.mark.parametrize(("module", "name"), NODES)
def test_every_way_to_import_gives_our_node_with_nipypes_traits(module, name):
    tool, submodule = module.split(".")
    package = import_module(f"nipype_reml.interfaces.{tool}")
    ours = getattr(package, name)
    assert ours is getattr(getattr(package, submodule), name)
    for source in (tool, module):
        names = {}
        exec(f"from nipype_reml.interfaces.{source} import *", names)
        assert names[name] is ours
    assert ours.__module__ == f"nipype_reml.interfaces.{module}"
    if tool == "spm":
        theirs = getattr(nipype_spm, name)
        assert set(ours.input_spec().get()) - {"noise", "num_threads"} == set(theirs().inputs.get())
        assert ours.output_spec is theirs.output_spec


def test_other_names_are_nipypes():
    from nipype_reml.interfaces.fsl.maths import ApplyMask

    from nipype_reml.interfaces.fsl.base import FSLCommand
    from nipype_reml.interfaces.fsl.model import FLAMEO
    from nipype_reml.interfaces.spm.base import scans_for_fname

    assert (ApplyMask, FLAMEO) == (nipype_fsl.ApplyMask, nipype_fsl.FLAMEO)
    assert (FSLCommand, fsl.preprocess.BET) == (nipype_fsl.FSLCommand, nipype_fsl.BET)
    assert scans_for_fname is spm.scans_for_fname is nipype_spm.scans_for_fname
    assert spm.utils.Reslice is spm.Reslice
    assert {"BET", "Merge"} <= set(fsl.__all__) and "Realign" in spm.__all__
    with pytest.raises(AttributeError, match="nipype_reml.interfaces.spm' has no .*Smoth"):
        _ = spm.Smoth


def test_a_node_that_we_lack_says_that_it_needs_spm():
    node = spm.MultipleRegressionDesign(in_files=subjects())
    node = pickle.loads(pickle.dumps(node))
    assert isinstance(node, nipype_spm.MultipleRegressionDesign)
    assert isinstance(node, spm.SPMCommand)
    with pytest.raises(InputError, match="MultipleRegressionDesign needs SPM"):
        node.run()
    assert list(Path().glob("*.m")) == []


def test_spms_own_error_is_not_taken_for_its_absence(calls, monkeypatch):
    def fail(node, runtime):
        raise RuntimeError("MATLAB code threw an exception")

    path = one_sample(spm).run().outputs.spm_mat_file
    content = Path(path).read_bytes()
    monkeypatch.setattr(nipype_spm.SPMCommand, "_run_interface", fail)
    with pytest.raises(RuntimeError, match="threw"):
        spm.MultipleRegressionDesign(in_files=subjects()).run()
    with pytest.raises(RuntimeError, match="threw"):
        spm.EstimateModel(spm_mat_file=path, estimation_method={"Bayesian": 1}).run()
    assert Path(path).read_bytes() == content


@pytest.mark.parametrize(
    ("installed", "stated"), [(None, "6.0.0"), ("5.0.6", "6.0.0"), ("5.0.11", "5.0.11")]
)
def test_fsls_version_is_one_that_our_nodes_fit(installed, stated, monkeypatch):
    monkeypatch.setattr(nipype_fsl.Info, "version", lambda: installed)
    assert fsl.Info.version() == fsl.base.Info.version() == stated


def test_spms_version_is_the_one_that_we_follow_but_no_spm_is_true():
    assert (spm.Info.name(), spm.Info.version(), spm.Info.path()) == ("SPM12", "7771", None)
    assert spm.SPMCommand().version == spm.Smooth().version == "12.7771"
    assert spm.no_spm()
    assert nipype_spm.Info.version() is None


def test_an_installed_spm_states_its_own_version_and_our_nodes_do_not_start_it(calls):
    assert (spm.Info.version(), spm.Info.path()) == ("7487", "/spm")
    assert spm.SPMCommand().version == "12.7487"
    spm.EstimateModel(spm_mat_file=one_sample(spm).run().outputs.spm_mat_file, **CLASSICAL).run()
    assert calls == []


def test_spms_own_file_is_handed_to_nipypes_nodes(calls, caplog, monkeypatch):
    for name in ("_paths", "_use_mcr"):
        monkeypatch.setattr(nipype_spm.SPMCommand, name, None)
    spm.SPMCommand.set_mlab_paths(matlab_cmd="the-users-matlab")
    image = subjects()[0]
    path = spm.MultipleRegressionDesign(in_files=subjects()).run().outputs.spm_mat_file
    path = (
        spm.EstimateModel(spm_mat_file=path, num_threads=2, **CLASSICAL).run().outputs.spm_mat_file
    )
    images = {"beta_images": image, "residual_image": image}
    spm.EstimateContrast(spm_mat_file=path, contrasts=[MEAN], group_contrast=True, **images).run()
    kept = spm.Threshold(spm_mat_file=path, stat_image=image, contrast_index=1).run().outputs
    assert (kept.n_clusters, kept.cluster_forming_thr) == (0, 4.5)
    nodes = [nipype_spm.EstimateModel, nipype_spm.EstimateContrast, nipype_spm.Threshold]
    assert [node for node, _ in calls[1:]] == nodes
    assert {inputs["matlab_cmd"] for _, inputs in calls} == {"the-users-matlab"}
    assert calls[2][1]["contrasts"] == [MEAN] and calls[2][1]["group_contrast"]
    assert caplog.text.count("SPM itself, and nipype-reml cannot read such a file. So it was") == 3


def with_session(**fields):
    node = first_level(spm)
    node.inputs.session_info = [node.inputs.session_info[0] | fields]
    return node


@pytest.mark.parametrize(
    ("make", "inputs", "reason"),
    [
        (lambda: first_level(spm), {"volterra_expansion_order": 2}, "volterra"),
        (lambda: first_level(spm), {"flags": {"cvi": "FAST"}}, "flags: cvi"),
        (lambda: with_session(multi_reg=["motion.txt"]), {}, "multi_reg"),
        (lambda: two_samples(spm), {"dependent": True}, "dependent"),
        (lambda: one_sample(spm), {"covariates": [AGE | {"centering": 8}]}, "centering=8"),
    ],
)
def test_a_design_that_we_lack_is_handed_over_whole(make, inputs, reason, calls, caplog):
    node = make()
    node.inputs.trait_set(**inputs)
    node.run()
    ((theirs, given),) = calls
    assert theirs is getattr(nipype_spm, type(node).__name__)
    assert given.items() >= node.inputs.get_traitsfree().items()
    assert reason in caplog.text and "the results are SPM's" in caplog.text


def test_a_mistake_and_our_noise_model_are_never_handed_over(calls):
    with pytest.raises(InputError, match="It is in seconds"):
        with_session(hpf=1 / 128).run()
    with pytest.raises(InputError, match="volterra.* cannot fit noise='ols'"):
        first_level(spm).run(volterra_expansion_order=2, noise="ols")
    assert calls == []


@pytest.mark.parametrize("is_fitted", [False, True])
def test_spm_repeats_our_steps_before_a_bayesian_estimate(is_fitted, calls):
    design = one_sample(spm, covariates=[AGE | {"vector": np.array(AGE["vector"])}])
    path = design.run().outputs.spm_mat_file
    if is_fitted:
        spm.EstimateModel(spm_mat_file=path, **CLASSICAL).run()
    spm.EstimateModel(spm_mat_file=path, estimation_method={"Bayesian2": 1}).run()
    (node, inputs), *estimates = calls
    assert node is nipype_spm.OneSampleTTestDesign
    assert (inputs["in_files"], inputs["covariates"]) == (design.inputs.in_files, [AGE])
    methods = [list(inputs["estimation_method"]) for _, inputs in estimates]
    assert methods == [["Classical"]] * is_fitted + [["Bayesian2"]]
    assert loadmat(path)["SPM"] == len(calls)


def test_our_group_design_tells_spm_where_each_value_lies():
    """SPM's estimation reads the images through these fields."""
    files = subjects(as_integers=True)
    nb.Nifti1Pair.from_image(nb.load(files[1])).to_filename("pair.img")
    files[1] = str(Path("pair.hdr").absolute())
    design = spm.TwoSampleTTestDesign(group1_files=files[:12], group2_files=files[12:])
    path = design.run(explicit_mask_file=ring(), threshold_mask_absolute=-3).outputs.spm_mat_file
    model = loadmat(path, simplify_cells=True)["SPM"]
    assert_array_equal(model["xM"]["TH"], [-3] * 22)
    assert_array_equal([part.diagonal() for part in model["xVi"]["Vi"]], model["xX"]["X"].T)
    for name, volume in zip(
        [*files, "ring.nii"], [*model["xY"]["VY"], model["xM"]["VM"]], strict=True
    ):
        image = nb.load(name)
        slope, intercept, offset = volume["pinfo"]
        dtype = nb.nifti1.data_type_codes.dtype[volume["dt"][0]]
        stored = np.fromfile(volume["fname"], dtype, offset=int(offset))
        stored = stored.reshape(volume["dim"].astype(int), order="F")
        assert_allclose(slope * stored + intercept, image.get_fdata(), rtol=1e-6)
        assert_allclose(volume["mat"] @ np.ones(4), image.affine[:, 3], atol=1e-5)
    private = loadmat(path)["SPM"]["xY"][0, 0]["VY"][0, 0]["private"][0, 0]
    assert (private.classname, private["dat"][0, 0].classname) == ("nifti", "file_array")


def test_images_that_only_we_can_read_are_fitted_too():
    maps = np.random.default_rng(0).normal(size=(5, 3, 3, 3)).astype("f4")
    files = [save(f"{k}.nii.gz", values, AFFINE) for k, values in enumerate(maps)]
    path = one_sample(spm, files).run().outputs.spm_mat_file
    beta = spm.EstimateModel(spm_mat_file=path, **CLASSICAL).run().outputs.beta_images
    assert_allclose(nb.load(beta).get_fdata(), maps.mean(axis=0), atol=1e-6)
