"""Our Remlfit in place of Nipype's."""

import gzip
import shlex
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest
import statsmodels.api as sm
from dense import arma_matrix
from nipype import Node
from nipype.interfaces import afni
from numpy.testing import assert_allclose, assert_array_equal
from support import attribute, by_label, inside, save_like, values

from nipype_reml import InputError
from nipype_reml.interfaces import Remlfit

FILES = {"in_files": "bold.nii.gz", "mask": "mask.nii.gz", "matrix": "design.xmat.1D"}


def reported(result):
    return {name: path for name, path in result.outputs.trait_get().items() if path}


def test_it_has_all_of_nipypes_traits_and_more():
    theirs = set(afni.Remlfit.input_spec().copyable_trait_names())
    ours = set(Remlfit.input_spec().copyable_trait_names())
    assert len(theirs) == 40
    assert (
        theirs | {"grid", "max_a", "max_b", "mfilt", "abfile", "negcor", "noise", "savefit"} <= ours
    )
    assert set(afni.Remlfit.output_spec().copyable_trait_names()) <= set(
        Remlfit.output_spec().copyable_trait_names()
    )


def test_called_as_fitlins_calls_it(here):
    design = (
        np.column_stack([np.arange(120) % 20 < 10, np.arange(120) % 14 < 7, np.ones(120)]) * 1.0
    )
    header = [
        "<matrix",
        'ni_type = "3*double"',
        'ni_dimen = "120"',
        'RowTR = "2.0"',
        'GoodList = "0..119"',
        'NRowFull = "120"',
        'CommandLine = "fitlins /data /out dataset --model "my model.json" > log"',
        'ColumnLabels = "trial_type.word; trial_type.pseudo; intercept"',
        "",
        'Nglt = "1"',
        'GltLabels = "wordGtPseudo"',
        'GltMatrix_000000 = "1; 3; 1; -1; 0; "',
        "Nstim = 2",
        'StimBots = "0; 1"',
        'StimTops = "0; 1"',
        'StimLabels = "stim_trial_type.word; stim_trial_type.pseudo"',
        ">",
    ]
    np.savetxt("fitlins.xmat.1D", design, header="\n".join(header), footer="</matrix>")
    remlfit = Remlfit()
    remlfit.inputs.in_files = "bold.nii.gz"
    remlfit.inputs.matrix = "fitlins.xmat.1D"
    remlfit.inputs.mask = "mask.nii.gz"
    for name in ("out_file", "var_file", "wherr_file", "errts_file", "rbeta_file"):
        setattr(remlfit.inputs, name, f"{name}.nii.gz")
    for name in ("tout", "rout", "fout", "verb", "usetemp", "goforit"):
        setattr(remlfit.inputs, name, True)
    outputs = remlfit.run().outputs

    voxel = np.flatnonzero(inside())[7]
    noise = by_label(outputs.var_file)
    bucket = by_label(outputs.out_file)
    correlation = arma_matrix(round(noise["a"][voxel], 6), round(noise["b"][voxel], 6), range(120))
    expected = sm.GLS(values("bold.nii.gz")[voxel], design, correlation).fit()
    assert_allclose(
        bucket["wordGtPseudo#0_Tstat"][voxel], expected.t_test([1, -1, 0]).tvalue[0, 0], rtol=1e-5
    )
    assert_allclose(
        by_label(outputs.rbeta_file)["trial_type.pseudo"][voxel], expected.params[1], rtol=1e-5
    )
    assert_allclose(values(outputs.wherr_file)[voxel], expected.wresid, atol=1e-3)
    symbols = dict(
        zip(bucket, attribute(outputs.out_file, "BRICK_STATSYM").split(";"), strict=True)
    )
    assert (symbols["Full_R^2"], symbols["wordGtPseudo#0_Tstat"]) == ("Beta(1,58.5)", "Ttest(117)")


def test_none_of_nipypes_defects(here):
    for name in ("d1.nii", "d2.nii"):
        save_like(name, np.random.default_rng(int(name[1])).normal(size=(9, 10, 6, 100)))
    result = Remlfit(
        in_files=["bold.nii.gz[20..$]"],
        polort=2,
        dsort=["d1.nii", "d2.nii"],
        dsort_nods=True,
        nodmbase=True,
        grid=4,
        max_a=0.5,
        mfilt=5,
        negcor=True,
        var_file="var",
        glt_file="never",
        args="-Obeta 'from args.nii'",
    ).run()
    names = {
        name: Path(path).name for name, path in reported(result).items() if name != "brik_files"
    }
    assert names == {
        "var_file": "var+orig.HEAD",
        "var_file_nods": "var_nods+orig.HEAD",
        "obeta": "from args.nii",
        "obeta_nods": "from args_nods.nii",
    }
    assert np.abs(values(result.outputs.var_file)[:, 0]).max() <= 0.5
    assert (
        Path(Remlfit(**FILES, out_file="b", outputtype="NIFTI_GZ").run().outputs.out_file).name
        == "b.nii.gz"
    )


def test_text_stays_text_and_faults_are_ours(here):
    label = 'a b; touch hacked $(id) "q"'
    remlfit = Remlfit(**FILES, gltsym=[("SYM: face \\ house", label)], glt_file="my glt.nii")
    assert label in shlex.split(remlfit.cmdline)
    assert f"{label}_Fstat" in by_label(remlfit.run().outputs.glt_file)
    with pytest.raises(InputError, match="unknown option -nosuch"):
        Remlfit(**FILES, out_file="b", args="-nosuch").run()


def test_in_a_node_it_keeps_its_brik_and_notices_a_changed_one(here):
    Remlfit(
        in_files="bold.nii.gz", polort=0, oerrts="series", environ={"AFNI_COMPRESSOR": "GZIP"}
    ).run()

    def run():
        inputs = FILES | {"in_files": "series+orig.HEAD", "environ": {"AFNI_COMPRESSOR": "GZIP"}}
        return values(
            Node(Remlfit(**inputs, var_file="var"), "fit", base_dir="work", n_procs=2)
            .run()
            .outputs.var_file
        )

    first = run()
    doubled = 2 * np.asarray(nb.load("series+orig.HEAD").dataobj, "<f4")
    Path("series+orig.BRIK.gz").write_bytes(gzip.compress(doubled.tobytes("F")))
    assert_array_equal(run()[:, 3], 2 * first[:, 3])
