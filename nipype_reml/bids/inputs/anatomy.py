"""fMRIPrep's anatomical images and meshes, for drawing, smoothing and forming clusters."""

from collections.abc import Sequence

from nipype_reml.bids.inputs.inheritance import File
from nipype_reml.bids.inputs.names import FileName
from nipype_reml.bids.inputs.runs import Run
from nipype_reml.io.meshes import SIDES

# Kinds of mesh, in order of preference.
_TO_DRAW_ON = ("inflated", "midthickness", "pial", "white", "smoothwm")
TO_SMOOTH_ON = ("midthickness", "pial", "white", "smoothwm")
TO_MEASURE_ON = (*TO_SMOOTH_ON, "inflated")
TEMPLATE = "fsaverage5"  # it comes with nilearn
_MESH_DENSITIES = {"91k": "32k", "170k": "59k"}  # by the density of grayordinates
# A subject's own spaces, in which anatomical files may lack a space entity.
SUBJECT_SPACES = ("T1w", "anat", "fsnative")
_TEMPLATE_SPACES = (("fsaverage5", None), ("fsaverage", "10k"))  # as (space, den)


def _files_in_space(run: Run) -> list[File]:
    """The anatomical files in a run's space, the nearest first."""
    space = run.entities.get("space")
    if space is None:
        return []  # the scanner's space, to which nothing is aligned
    tree = run.layout.preprocessed
    spaces = (space, None) if space in SUBJECT_SPACES else (space,)
    cohort = run.entities.get("cohort")
    files = []
    for folder in run.anatomy_folders:
        for file in tree.files_in(folder):
            entities = file.name.entities
            if entities.get("space") in spaces and entities.get("cohort") == cohort:
                files.append(file)
    return files


def _is_preprocessed_t1w(name: FileName) -> bool:
    is_t1w = name.suffix == "T1w" and name.extension in (".nii", ".nii.gz")
    return is_t1w and name.entities.get("desc") == "preproc"


def anatomy_of(runs: Sequence[Run]) -> list[str]:
    """The preprocessed T1w image in the space of each run that has one."""
    paths = []
    for run in runs:
        images = [file for file in _files_in_space(run) if _is_preprocessed_t1w(file.name)]
        # Prefer an image at the run's resolution.
        images.sort(key=lambda file: file.name.entities.get("res") != run.entities.get("res"))
        if images and run.is_volume:
            paths.append(str(images[0].path))
    return paths


def meshes_of(run: Run, kinds: Sequence[str] = _TO_DRAW_ON) -> dict[str, str]:
    """A run's meshes by hemisphere, each a file or `TEMPLATE`. Earlier ``kinds`` are preferred."""
    if run.is_volume:
        return {}
    density = run.entities.get("den")
    mesh_density = _MESH_DENSITIES.get(density or "", density)
    surfaces = []
    for file in _files_in_space(run):
        is_mesh = file.name.extension == ".surf.gii" and file.name.suffix in kinds
        if is_mesh and file.name.entities.get("den") == mesh_density:
            surfaces.append(file)
    surfaces.sort(key=lambda file: kinds.index(file.name.suffix))
    meshes: dict[str, str] = {}
    for side in ("L", "R"):
        if run.entities.get("hemi", side) != side:
            continue
        paths = [str(file.path) for file in surfaces if file.name.entities.get("hemi") == side]
        if paths:
            meshes[side] = paths[0]
        elif (run.entities.get("space"), density) in _TEMPLATE_SPACES:
            meshes[side] = TEMPLATE
    return meshes


def mesh_file(side: str, source: str) -> str:
    """The path of a mesh that `meshes_of` returned. The template needs nilearn."""
    if source != TEMPLATE:
        return source
    from nilearn.datasets import fetch_surf_fsaverage

    return str(fetch_surf_fsaverage(TEMPLATE)[f"pial_{SIDES[side]}"])
