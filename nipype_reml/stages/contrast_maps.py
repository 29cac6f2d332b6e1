"""ContrastMaps: a file for each statistic of each contrast."""

from collections.abc import Iterable
from pathlib import Path

from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.engine.glm.contrasts import ContrastResult
from nipype_reml.errors import InputError, log
from nipype_reml.io.images.maps import plain_maps, z_map
from nipype_reml.io.images.space import Space
from nipype_reml.io.stored.fits import read_fit
from nipype_reml.io.text.decoding import read_json
from nipype_reml.stages.definition.stage import (
    Folder,
    PathLike,
    Stage,
    file_input,
    output_folder,
)
from nipype_reml.stages.products.contrast_tests import GLT_PREFIX, Bucket

OUTPUTS = {
    "effect": ("The estimate of each contrast."),
    "variance": ("The variance of each estimate."),
    "stat": ("The t or F map of each contrast."),
    "z": ("The z map of each contrast, with the same tail probability as t or F."),
}


class ContrastFiles:
    """Writes each contrast's `OUTPUTS` in a stage's folder, and lists them in ``written``."""

    def __init__(self, folder: Folder, space: Space) -> None:
        self._folder = folder
        self._space = space
        self.written: dict[str, list[Path]] = {name: [] for name in OUTPUTS}

    def add(
        self,
        label: str,
        voxels: Ints,
        result: ContrastResult,
        effects: Iterable[Floats],
        variances: Iterable[Floats],
    ) -> None:
        """Write one contrast. ``effects`` and ``variances`` have a map for each of its rows."""
        test = "F" if result.effect is None else "t"
        effect_volumes = {f"{label}#{row}_effect": values for row, values in enumerate(effects)}
        variance_volumes = {
            f"{label}#{row}_variance": values for row, values in enumerate(variances)
        }
        statistic = {f"{label}_{test}": result.statistic}
        space = self._space
        for output, stat, maps in (
            ("effect", "effect", plain_maps(space, voxels, effect_volumes)),
            ("variance", "variance", plain_maps(space, voxels, variance_volumes)),
            ("stat", test, plain_maps(space, voxels, statistic, result.null)),
            ("z", "z", z_map(space, voxels, result.z, f"{label}_z")),
        ):
            stem = f"{GLT_PREFIX}{label}_stat-{stat}_statmap"
            self.written[output].append(self._folder.image(stem, maps))


def contrast_maps(
    fit: PathLike, bucket: PathLike, tests: PathLike, *, out_dir: PathLike = "."
) -> dict[str, list[Path]]:
    """Write the maps of each contrast."""
    mapped = read_fit(str(fit), memory=0)  # its betas are not needed, and stay on disk
    for advice in mapped.noise_advice("noise='auto'"):  # GLTStats has warned of the onsets
        log.warning("%s", advice)
    voxels = mapped.voxels[mapped.fit.sigma > 0]
    volumes = Bucket.of_file(str(bucket), voxels)
    contrasts = read_json(str(tests)).get("contrasts")
    if not contrasts:
        raise InputError(f"{tests} lists no contrasts. Give the output `tests` of DesignBuild")
    with output_folder(out_dir) as folder:
        files = ContrastFiles(folder, mapped.space)
        for contrast in contrasts:
            name, test = contrast["label"], contrast["test"]
            label = GLT_PREFIX + name
            if not volumes.has(label):
                raise InputError(
                    f"{bucket} has no test of {contrast['name']!r}. Run GLTStats with the "
                    "matrix_glts of the same design, and with tout, fout and seout set"
                )
            tested = volumes.tested(label, as_f=test == "F")
            rows = range(len(contrast["rows"]))
            effects = [volumes.effect(label, row) for row in rows]
            variances = [volumes.variance(label, row) for row in rows]
            files.add(name, voxels, tested, effects, variances)
    return files.written


_DESCRIPTION = """
Write each contrast's effect, variance, t or F, and z as separate images.

Each output is a list in the order of the contrasts. The effect and the variance of an F test have a
volume for each of its rows. All maps are zero where nothing was fitted. See docs/pipelines.md.
"""

_EXAMPLE = """
>>> from nipype_reml.{package} import ContrastMaps, DesignBuild, DesignLoad, GLSQFit, GLTStats
>>> from nipype_reml.simulate import write_bids
>>> fmriprep = write_bids("study", subjects=["01"], run_lengths=[80], shape=(6, 6, 4))
>>> bold = sorted(fmriprep.rglob("*_bold.nii.gz"))
>>> events = sorted(Path("study").rglob("*_events.tsv"))
>>> built = run(DesignBuild(bold=bold, events=events, contrasts=["d=face - house"]))
>>> loaded = run(DesignLoad(matrix=built.matrix))
>>> fit = run(GLSQFit(design=loaded.design, bold=bold, ab=(0.5, -0.1))).fit
>>> stats = GLTStats(fit=fit, matrix_glts=loaded.matrix_glts, tout=True, fout=True, seout=True)
>>> maps = run(ContrastMaps(fit=fit, bucket=run(stats).bucket, tests=built.tests))
>>> [Path(name).name for name in maps.z]
['contrast-d_stat-z_statmap.nii.gz']
"""

STAGE = Stage(
    "ContrastMaps",
    contrast_maps,
    (),
    outputs=OUTPUTS,
    own_inputs=[
        file_input("fit", "The saved fit: the output `fit` of `GLSQFit`."),
        file_input(
            "bucket",
            "The output `bucket` of `GLTStats`, which must have had `tout`, `fout` and `seout` "
            "set.",
        ),
        file_input("tests", "The contrasts: the output `tests` of `DesignBuild`."),
    ],
    required=("fit", "bucket", "tests"),
    lists=tuple(OUTPUTS),
    description=_DESCRIPTION,
    example=_EXAMPLE,
)
