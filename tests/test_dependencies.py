"""A later release of a library costs one feature, and the container's versions are pinned."""

import configparser
import re
import subprocess
import sys

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from support import ROOT

PRIVATE_NAMES = {
    "estimator": r"nilearn\S*\._|_make_stat_maps|_attributes_to_dict|_reporting_data",
    "tasks": r"pydra\.(utils|workers|engine\.\w+) import|task\._check|_compute_h|_prepare_r",
    "interfaces": r"_get_inputs|_run_command|_submit_batchtask",
}


@pytest.mark.parametrize("package", PRIVATE_NAMES)
def test_a_librarys_private_names_are_in_one_module(package):
    modules = (ROOT / "nipype_reml").rglob("*.py")
    users = [path for path in modules if re.search(PRIVATE_NAMES[package], path.read_text())]
    assert users == [ROOT / "nipype_reml" / package / "_compat.py"]


def run(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_nilearn_without_its_reports_helpers_still_fits():
    said = run("""
import nibabel, numpy, pandas, nilearn.glm._reporting_utils as private
del private.sanitize_generate_report_input
from nipype_reml import FirstLevelModel, InputError
task = numpy.arange(40) % 2
data = 100 + 3 * task + numpy.random.default_rng(0).normal(0, 0.01, (2, 2, 2, 40))
model = FirstLevelModel(mask_img=False, signal_scaling=False)
design = pandas.DataFrame({"a": task, "constant": 1})
model.fit(nibabel.Nifti1Image(data, numpy.eye(4)), design_matrices=design)
print(model.compute_contrast("a", output_type="effect_size").get_fdata().mean().round(1))
try:
    model.generate_report("a")
except InputError as error:
    print(error)
""")
    assert said.startswith("3.0\ngenerate_report needs a private part of nilearn")


def test_a_pydra_without_its_slurm_worker_still_runs_the_tasks(here):
    said = run("""
from pathlib import Path
import pydra.engine.submitter, pydra.workers.slurm
del pydra.workers.slurm.SlurmWorker
from nipype_reml import InputError
from nipype_reml.tasks import DesignLoad, SlurmWorker
print(DesignLoad(matrix="design.xmat.1D")(cache_root=Path("cache").absolute()).design.name)
try:
    SlurmWorker(sbatch_args="-p short")
except InputError as error:
    print(error)
""")
    assert re.match(r"design.npz\nPydra \S+ lacks workers.slurm.SlurmWorker, so it cannot", said)


def required_by_the_app(python):
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    lines = setup["options"]["install_requires"] + setup["options.extras_require"]["bids"]
    requirements = map(Requirement, filter(None, lines.splitlines()))
    here = {"python_version": python}
    return [own for own in requirements if not own.marker or own.marker.evaluate(here)]


def test_the_image_pins_every_requirement():
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pairs = [line.split("==") for line in lines if not line.startswith("#")]
    pins = {canonicalize_name(name): version for name, version in pairs}
    for requirement in required_by_the_app("3.11"):
        version = pins[canonicalize_name(requirement.name)]
        assert requirement.specifier.contains(version, prereleases=True)
    assert "constraints.txt" in (ROOT / "Dockerfile").read_text()


def test_tfce_is_left_out_where_it_would_need_a_compiler():
    names = [{own.name for own in required_by_the_app(python)} for python in ("3.13", "3.14")]
    assert names[0] - names[1] == {"tfce"}
