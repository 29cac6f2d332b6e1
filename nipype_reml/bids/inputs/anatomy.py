"""fMRIPrep's anatomical images and meshes, for drawing, smoothing and forming clusters."""

from collections.abc import Sequence

from nipype_reml.bids.inputs.inheritance import File
from nipype_reml.bids.inputs.runs import Run
from nipype_reml.io.meshes import SIDES

# Kinds of mesh, in order of preference.
_TO_DRAW_ON = ("inflated", "midthickness", "pial", "white", "smoothwm")
TO_SMOOTH_ON = ("midthickness", "pial", "white", "smoothwm")
TO_MEASURE_ON = (*TO_SMOOTH_ON, "inflated")
TEMPLATE = "fsaverage5"  # it comes with nilearn
_MESH_DENSITIES = {"91k": "32k", "170k": "59k"}  # by the density of grayordinates
SUBJECT_SPACES = (
    "T1w",
    "anat",
    "fsnative",
)  # their anatomical files may lack a space entity


def _files_in_space(run: Run) -> list[File]:
    """The anatomical files in a run's space, the nearest first."""
    space = run.entities.get("space")
    if space is None:
        return []  # the scanner's space, to which nothing is aligned
    tree = run.layout.preprocessed
    spaces = (space, None) if space in SUBJECT_SPACES else (space,)
    return [
        file
        for anatomy in run.anatomy_folders
        for file in tree.files_in(anatomy)
        if file.name.entities.get("space") in spaces
        and file.name.entities.get("cohort") == run.entities.get("cohort")
    ]


def anatomy_of(runs: Sequence[Run]) -> list[str]:
    """The preprocessed T1w image in the space of each run that has one."""
    paths = []
    for run in runs:
        images = [
            file
            for file in _files_in_space(run)
            if (file.name.entities.get("desc"), file.name.suffix) == ("preproc", "T1w")
            and file.name.extension in (".nii", ".nii.gz")
        ]
        images.sort(key=lambda file: file.name.entities.get("res") != run.entities.get("res"))
        if images and run.is_volume:
            paths.append(str(images[0].path))
    return paths


def meshes_of(run: Run, kinds: Sequence[str] = _TO_DRAW_ON) -> dict[str, str]:
    """A run's meshes by hemisphere, each a file or `TEMPLATE`. Earlier ``kinds`` are preferred."""
    if run.is_volume:
        return {}
    density = run.entities.get("den")
    surfaces = [
        file
        for file in _files_in_space(run)
        if file.name.extension == ".surf.gii"
        and file.name.suffix in kinds
        and file.name.entities.get("den") == _MESH_DENSITIES.get(density or "", density)
    ]
    surfaces.sort(key=lambda file: kinds.index(file.name.suffix))
    meshes: dict[str, str] = {}
    for side in ("L", "R"):
        if run.entities.get("hemi", side) != side:
            continue
        paths = [str(file.path) for file in surfaces if file.name.entities.get("hemi") == side]
        if paths:
            meshes[side] = paths[0]
        elif (run.entities.get("space"), density) in (("fsaverage5", None), ("fsaverage", "10k")):
            meshes[side] = TEMPLATE
    return meshes


def mesh_file(side: str, source: str) -> str:
    """The path of a mesh that `meshes_of` returned. The template needs nilearn."""
    if source != TEMPLATE:
        return source
    from nilearn.datasets import fetch_surf_fsaverage

    return str(fetch_surf_fsaverage(TEMPLATE)[f"pial_{SIDES[side]}"])
