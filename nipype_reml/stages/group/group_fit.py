"""GroupFit: one contrast of a group model, from lists of the subjects' maps."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nipype_reml.engine.group.api import labels_of
from nipype_reml.engine.group.design import GroupDesign, method_for
from nipype_reml.errors import InputError, log
from nipype_reml.io.geometry import Geometry
from nipype_reml.io.masks import read_mask
from nipype_reml.io.meshes import read_meshes, side_of
from nipype_reml.io.text.tables import cell_text, tsv_text
from nipype_reml.options.fit import options_for
from nipype_reml.options.study import GroupTestOptions
from nipype_reml.stages.definition.stage import (
    PathLike,
    Stage,
    Written,
    declared_inputs,
    file_input,
    files_input,
    output_folder,
    value_input,
)
from nipype_reml.stages.group.given_maps import Files, given_estimates, source_names
from nipype_reml.stages.group.given_model import (
    GivenContrast,
    given_contrast,
    given_design,
    implied_files,
)
from nipype_reml.stages.group.group_contrasts import GroupContrast
from nipype_reml.stages.group.group_maps import correct_family, fit_stack, why_untested
from nipype_reml.stages.group.memory import group_budget
from nipype_reml.stages.group.permutations import ContrastToCorrect, permutations_for
from nipype_reml.stages.group.stack import (
    ErrorKind,
    EstimateFiles,
    SubjectMaps,
    common_space,
    name_of,
)

_OPTIONS = ("mask", "jobs", "maxmem")
_OUTPUT_NAMES = {
    "t": "stat",
    "F": "stat",
    "I2": "i2",
    "tau2Subject": "tau2_subject",
    "tau2Block": "tau2_block",
    "nSubjects": "n_subjects",
    "pVoxelFWE": "p_voxel_fwe",
    "pClusterFWE": "p_cluster_fwe",
    "pClusterMassFWE": "p_cluster_mass_fwe",
    "pTfceFWE": "p_tfce_fwe",
    "permuted": "permuted_stat",
    "tfce": "tfce_stat",
}


def _geometry(estimates: Sequence[EstimateFiles], mesh_files: Files) -> Geometry:
    space = common_space(estimates)
    side = side_of(space.details.get("structure", ""), name_of(estimates[0].effect))
    return Geometry(space, read_meshes(source_names(mesh_files, "mesh_files")), side)


def _contrast(contrast: GivenContrast, design: GroupDesign, tail: str) -> GroupContrast:
    tested = GroupContrast.from_weights(
        contrast.name, contrast.weights, contrast.test, design, tail
    )
    if tail != "both" and not tested.tail:
        raise InputError(f"an F test has no sign, so tail cannot be {tail!r}. Leave tail as 'both'")
    return tested


def _weights_table(stack: SubjectMaps) -> str:
    weights = stack.design.subject_weights
    assert weights is not None
    rows = [["subject", "weight"]]
    for subject, weight in zip(dict.fromkeys(stack.names), weights.tolist(), strict=True):
        rows.append([subject, cell_text(weight)])
    return tsv_text(rows)


def group_fit(
    effect_files: Files,
    variance_files: Files = (),
    se_files: Files = (),
    t_files: Files = (),
    label: str | None = None,
    regressors: Any = None,
    design_file: PathLike | None = None,
    contrast: Any = None,
    mesh_files: Files = (),
    subjects: Any = None,
    blocks: Any = None,
    f_rows: int | None = None,
    tcon: PathLike | None = None,
    fcon: PathLike | None = None,
    *,
    out_dir: PathLike = ".",
    **keywords: Any,
) -> Written:
    """Fit a group model to the subjects' maps, and test one contrast.

    The ``keywords`` are ``mask``, ``jobs``, ``maxmem``, and the fields of `GroupTestOptions`.
    """
    keywords["permutations"] = keywords.get("permutations") or None  # 0 asks for none
    test_options: GroupTestOptions = GroupTestOptions.take_from(keywords)
    options = options_for(STAGE.name, _OPTIONS, keywords)
    errors: dict[ErrorKind, Any] = {"variance": variance_files, "se": se_files, "t": t_files}
    n_rows = 1 if f_rows is None else f_rows
    estimates = given_estimates(effect_files, errors, label, test_options.group_method, n_rows)
    table = given_design(regressors, design_file, len(estimates))
    design = GroupDesign(
        table.values,
        labels_of(subjects, "subjects", len(estimates)),
        test_options.min_coverage,
        labels_of(blocks, "blocks", len(estimates)),
        estimates[0].n_rows,
    )
    method = method_for(design, test_options.group_method, test_options.weigh_subjects)
    tested = _contrast(given_contrast(contrast, tcon, fcon, table), design, test_options.tail)
    permutations = permutations_for(test_options)
    geometry = _geometry(estimates, mesh_files)
    if permutations:
        for warning in permutations.check(geometry, "mesh_files"):
            log.warning("%s", warning)
    region = None
    if options.mask:
        region = read_mask(options.mask, geometry.space, name_of(estimates[0].effect))
    names = []
    if subjects is not None:
        names = [str(design.subjects.labels[index]) for index in design.subjects.of]

    budget = group_budget(options, permutations is not None)
    workers = budget.workers
    with output_folder(out_dir) as folder:
        weighs_subjects = test_options.weigh_subjects
        stack = SubjectMaps(
            estimates, design, budget, Path(out_dir), names, region, weighs_subjects
        )
        (result,), _ = fit_stack(stack, [tested], method, workers)
        if not len(result.voxels):
            raise InputError(f"nothing can be tested: {why_untested(design, method)}")
        for sentence in result.cautions:
            log.warning("%s", sentence)
        to_correct = ContrastToCorrect(stack, tested, method, result.voxels, geometry)
        (result,) = correct_family(tested.name, [(to_correct, result)], permutations, workers)
        if weighs_subjects:
            folder.text("subject_weights", "subject_weights.tsv", _weights_table(stack))
        images = ((_OUTPUT_NAMES.get(stat, stat), maps) for stat, maps in result.images())
        list(workers.map(lambda named: folder.maps(*named), images))
        assert result.clusters
        folder.text("cluster_table", "cluster_table.tsv", tsv_text(result.clusters.as_text()))
    return folder.written


_DESCRIPTION = """
Fit a group model to the subjects' maps, and test one contrast.

The default is a mixed-effects model: each subject's effect has its first-level variance plus
a between-subject variance τ², which REML estimates in each voxel. A one-sample mean is tested
by Knapp and Hartung's conservative test, and any other design with a robust (sandwich)
variance.

Give the effect maps together with one of ``variance_files``, ``se_files`` and ``t_files``.
Or give AFNI buckets, and the ``label`` of a test in them. One 4-D file may hold the maps of
all the subjects. With ``subjects`` or ``blocks``, the model has random intercepts, and the
test is based on the variability between subjects or blocks.
"""

_EXAMPLE = """
>>> import nibabel
>>> import numpy as np
>>> from nipype_reml.{package} import GroupFit
>>> for number, effect in enumerate([1, 2, 6]):
...     both = np.full((2, 2, 2, 2), [effect, 1], "f4")  # an effect, and its variance
...     nibabel.Nifti1Image(both, np.eye(4)).to_filename(f"sub-{number}.nii")
>>> group = GroupFit(effect_files=["sub-*.nii[0]"], variance_files=["sub-*.nii[1]"])
>>> outputs = run(group)
>>> [float(nibabel.load(name).get_fdata().mean()) for name in (outputs.effect, outputs.tau2)]
[3.0, 6.0]
"""

STAGE = Stage(
    "GroupFit",
    group_fit,
    _OPTIONS,
    outputs={
        "effect": "the estimate of the contrast, if it has one row",
        "variance": "the variance of the contrast's estimate",
        "stat": "the t map, or the F map if the contrast has several rows",
        "z": "the z with the same tail probability as t or F",
        "p": "the uncorrected p, from the upper tail of t or F",
        "q": "the FDR q (Benjamini and Hochberg), from the p of the chosen `tail`",
        "tau2": "τ², the between-subject variance, with the methods mixed and robust",
        "tau2_subject": "the part of τ² due to the subjects' random intercepts, with `subjects`",
        "tau2_block": "the part of τ² due to the blocks' random intercepts, with `blocks`",
        "i2": "I², which is τ² as a fraction of a typical subject's total variance, with the "
        "methods mixed and robust",
        "n_subjects": "the number of subjects with data in each voxel that is tested",
        "dof": "each voxel's degrees of freedom, except with the method fixed",
        "p_voxel_fwe": "the voxelwise FWE p (maximum t), with `permutations`",
        "p_cluster_fwe": "the FWE p by cluster size, with `permutations`. A surface needs a mesh",
        "p_cluster_mass_fwe": "the FWE p by cluster mass, with `permutations`. A surface needs "
        "a mesh",
        "p_tfce_fwe": "the FWE p by threshold-free cluster enhancement, with `tfce`",
        "permuted_stat": "the statistic of the permutation test: t, or the square root of F",
        "tfce_stat": "the TFCE of the permutation test's statistic, with `tfce`",
        "thresholded": "z where the corrected p of `correction` is 0.05 or less, and 0 elsewhere",
        "clusters": "a map of the cluster number of each significant voxel",
        "cluster_table": "a TSV file of the significant clusters and their peaks",
        "subject_weights": "a TSV file of each subject's overall weight, with `weigh_subjects`",
    },
    own_inputs=[
        files_input(
            "effect_files",
            "each subject's effect (contrast) map, or one 4-D file of them all. With `label`, "
            "each subject's AFNI bucket",
        ),
        files_input("variance_files", "the variance map of each effect"),
        files_input("se_files", "the standard error map of each effect, instead of its variance"),
        files_input("t_files", "the t map of each effect, instead of its variance"),
        value_input(
            "label",
            "str",
            "the stimulus or GLT whose estimate and t are taken from each bucket. If it has "
            "several rows, they are tested together",
        ),
        value_input(
            "regressors",
            "dict",
            "the columns of the group design matrix by name, each with a value for each map. The "
            "default is an intercept alone, which is a one-sample test",
        ),
        file_input(
            "design_file",
            "the group design matrix as a table with a header, or as FEAT's design.mat, instead "
            "of `regressors`",
        ),
        value_input(
            "contrast",
            "str or list",
            "the second-level contrast: an expression in the column names, rows of weights, or "
            "a Nipype contrast tuple. With `tcon`, the name or number of a contrast in that file. "
            "A design matrix with one column needs no contrast",
        ),
        file_input("tcon", "FEAT's design.con. If it has several contrasts, `contrast` picks one"),
        file_input(
            "fcon", "FEAT's design.fts. `contrast` picks one of its F tests as F1, F2 and so on"
        ),
        files_input(
            "mesh_files",
            "the surface mesh on which clusters are formed. For CIFTI, one for each hemisphere",
        ),
        value_input(
            "subjects",
            "list",
            "the subject of each map, for repeated measures such as several sessions or conditions",
        ),
        value_input(
            "blocks",
            "list",
            "the family or site of each map. Permutations treat each block as a whole",
        ),
        value_input(
            "f_rows",
            "int",
            "the number of volumes in each file, if they are the rows of a first-level F contrast",
        ),
        *declared_inputs(GroupTestOptions),
    ],
    required=("effect_files",),
    implied=implied_files,
    description=_DESCRIPTION,
    example=_EXAMPLE,
)
