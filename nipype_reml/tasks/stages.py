"""The stages as Pydra tasks. Their fields come from their declarations."""

import json
import os
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar

import attrs
from pydra.compose import python
from pydra.utils.general import attrs_values
from pydra.utils.hash import hash_function
from pydra.utils.typing import StateArray, is_lazy

from nipype_reml.stages import bold_prep, contrast_maps, design_build
from nipype_reml.stages.cache.records import run_recorded
from nipype_reml.stages.cache.tracking import cache_key, made_absolute
from nipype_reml.stages.catalogue import STAGES
from nipype_reml.stages.definition.docstrings import stage_docstring
from nipype_reml.stages.definition.options import OPTIONS
from nipype_reml.stages.definition.stage import Stage
from nipype_reml.stages.group import group_fit
from nipype_reml.tasks.submitter import UsesSubmitter


def _without_none(values: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def execute(stage_module: str, **inputs: Any) -> Any:
    """Run the stage of a module in the working folder, and return its outputs in order.

    All tasks share this function, because Pydra's ``cf`` worker must import it by name.
    """
    stage: Stage = import_module(stage_module).STAGE
    written = run_recorded(stage, _without_none(inputs), Path.cwd())
    outputs = tuple(written.get(name) for name in stage.outputs)
    return outputs if len(outputs) > 1 else outputs[0]


class StageTask(UsesSubmitter, python.Task):
    """The base of the generated tasks. It is hashed by the cache key of its stage."""

    declaration: ClassVar[Stage]

    def given(self) -> dict[str, Any]:
        """Collect the inputs that have a value.

        Returns
        -------
        dict
            The values by name, as the stage will receive them.

        Examples
        --------
        >>> from nipype_reml.tasks import DesignLoad
        >>> DesignLoad(polort=2).given()
        {'polort': 2}
        """
        values = attrs_values(self)
        return _without_none({name: values[name] for name in self.declaration.inputs})

    def _compute_hashes(self) -> tuple[str, dict[str, str]]:
        hash_by_field = {}
        for name, value in cache_key(self.declaration, self.given()).items():
            hash_by_field[name] = hash_function(json.dumps(value, default=os.fspath))
        return hash_function(sorted(hash_by_field.items())), hash_by_field


def _absolute_path_converter(name: str) -> Callable[[Any], Any]:
    def convert(value: Any) -> Any:
        if isinstance(value, StateArray):  # the values of a split input
            return StateArray(map(convert, value))
        if is_lazy(value) or value is attrs.NOTHING:
            return value
        return made_absolute(name, value)

    return convert


def field_for(
    field_class: Any, name: str, help_text: str = "", required: bool = False, like: str = ""
) -> Any:
    """The ``python.arg`` or ``workflow.arg`` of an option, or of a file from an earlier stage.

    Files are plain names, so that they may have selectors. They become absolute when set, because
    a task runs in its own folder. ``like`` names another input whose kind of value it takes.
    """
    settings = {
        "name": name,
        "type": Any,
        "help": help_text or OPTIONS[name].metadata["help"],
        "converter": _absolute_path_converter(like or name),
    }
    if not required:
        settings["default"] = 1 if name == "jobs" else None
    return field_class(**settings)


def make_picklable(task_class: Any, name: str, module: str) -> None:
    """Let pickle find a generated class, which must then be bound to ``name`` in ``module``."""
    task_class.__name__ = name
    task_class.__qualname__ = name
    task_class.__module__ = module
    task_class.Outputs.__qualname__ = f"{name}.Outputs"
    task_class.Outputs.__module__ = module


def task_for(stage: Stage, module: str) -> Any:
    """The task of a stage. For pickle's sake, bind it to the stage's name in ``module``."""
    inputs = {
        name: field_for(python.arg, name, stage.files.get(name, ""), name in stage.required)
        for name in stage.inputs
    }
    inputs["stage_module"] = python.arg(type=str, default=stage.function.__module__)
    outputs = {
        name: python.out(type=list[Path] if name in stage.lists else Path | None, help=help_text)
        for name, help_text in stage.outputs.items()
    }
    task_class = python.define(
        execute, inputs=inputs, outputs=outputs, bases=[StageTask], name=stage.name
    )
    task_class.declaration = stage
    task_class.__doc__ = stage.function.__doc__
    make_picklable(task_class, stage.name, module)
    return task_class


def _public_task(stage: Stage, example: str) -> Any:
    task_class = task_for(stage, __name__)
    task_class.__doc__ = stage_docstring(stage, example, "jobs", output_type="pathlib.Path")
    return task_class


DesignLoad = _public_task(
    STAGES["DesignLoad"],
    example="""
    >>> from pathlib import Path
    >>> from nipype_reml.simulate import simulate_example
    >>> from nipype_reml.tasks import DesignLoad
    >>> files = simulate_example(shape=(6, 6, 4)).write("example")
    >>> cache = Path("cache").absolute()
    >>> outputs = DesignLoad(matrix=files["matrix"])(cache_root=cache)
    >>> outputs.design.name, outputs.matrix_glts.name
    ('design.npz', 'matrix_glts.npz')
    """,
)

ABGridSetup = _public_task(
    STAGES["ABGridSetup"],
    example="""
    >>> from pathlib import Path
    >>> from nipype_reml.simulate import simulate_example
    >>> from nipype_reml.tasks import ABGridSetup, DesignLoad
    >>> files = simulate_example(shape=(6, 6, 4)).write("example")
    >>> cache = Path("cache").absolute()
    >>> design = DesignLoad(matrix=files["matrix"])(cache_root=cache).design
    >>> setup = ABGridSetup(design=design, grid=4, max_a=0.9)
    >>> setup(cache_root=cache).ab_grid.name
    'ab_grid.npz'
    """,
)

REMLScan = _public_task(
    STAGES["REMLScan"],
    example="""
    >>> from pathlib import Path
    >>> import nibabel
    >>> from nipype_reml.simulate import simulate_example
    >>> from nipype_reml.tasks import ABGridSetup, DesignLoad, REMLScan
    >>> files = simulate_example(shape=(6, 6, 4)).write("example")
    >>> cache = Path("cache").absolute()
    >>> design = DesignLoad(matrix=files["matrix"])(cache_root=cache).design
    >>> grid = ABGridSetup(design=design)(cache_root=cache).ab_grid
    >>> scan = REMLScan(design=design, ab_grid=grid, bold=files["bold"], mask=files["mask"])
    >>> a = nibabel.load(scan(cache_root=cache).ab).get_fdata()[..., 0]
    >>> print(f"{a.min():.1f} to {a.max():.1f}")
    0.0 to 0.8
    """,
)

MedianFilterAB = _public_task(
    STAGES["MedianFilterAB"],
    example="""
    >>> from pathlib import Path
    >>> from nipype_reml.simulate import simulate_example
    >>> from nipype_reml.tasks import ABGridSetup, DesignLoad, MedianFilterAB, REMLScan
    >>> files = simulate_example(shape=(6, 6, 4)).write("example")
    >>> cache = Path("cache").absolute()
    >>> design = DesignLoad(matrix=files["matrix"])(cache_root=cache).design
    >>> grid = ABGridSetup(design=design)(cache_root=cache).ab_grid
    >>> scan = REMLScan(design=design, ab_grid=grid, bold=files["bold"], mask=files["mask"])
    >>> median = MedianFilterAB(ab=scan(cache_root=cache).ab, mfilt=6)
    >>> median(cache_root=cache).ab.name
    'ab_mfilt.nii.gz'
    """,
)

GLSQFit = _public_task(
    STAGES["GLSQFit"],
    example="""
    >>> from pathlib import Path
    >>> import nibabel
    >>> from nipype_reml.simulate import simulate_example
    >>> from nipype_reml.tasks import DesignLoad, GLSQFit
    >>> files = simulate_example(shape=(6, 6, 4)).write("example")
    >>> cache = Path("cache").absolute()
    >>> design = DesignLoad(matrix=files["matrix"])(cache_root=cache).design
    >>> gls = GLSQFit(design=design, bold=files["bold"], mask=files["mask"], ab=(0.5, -0.1))
    >>> nibabel.load(gls(cache_root=cache).beta).shape[-1]  # one for each column
    6
    """,
)

GLTStats = _public_task(
    STAGES["GLTStats"],
    example="""
    >>> from pathlib import Path
    >>> import nibabel
    >>> from nipype_reml.simulate import simulate_example
    >>> from nipype_reml.tasks import DesignLoad, GLSQFit, GLTStats
    >>> files = simulate_example(shape=(6, 6, 4)).write("example")
    >>> cache = Path("cache").absolute()
    >>> design = DesignLoad(matrix=files["matrix"])(cache_root=cache).design
    >>> gls = GLSQFit(design=design, bold=files["bold"], mask=files["mask"], ab=(0.5, -0.1))
    >>> fit = gls(cache_root=cache).fit
    >>> stats = GLTStats(fit=fit, glts=[("SYM: face -house", "difference")], tout=True)
    >>> nibabel.load(stats(cache_root=cache).glt).shape[-1]  # the estimate and its t
    2
    """,
)

GroupFit = _public_task(
    group_fit.STAGE,
    example="""
    >>> from pathlib import Path
    >>> import nibabel
    >>> import numpy as np
    >>> from nipype_reml.tasks import GroupFit
    >>> for number, effect in enumerate([1, 2, 6]):
    ...     both = np.full((2, 2, 2, 2), [effect, 1], "f4")  # an effect, and its variance
    ...     nibabel.Nifti1Image(both, np.eye(4)).to_filename(f"sub-{number}.nii")
    >>> group = GroupFit(effect_files=["sub-*.nii[0]"], variance_files=["sub-*.nii[1]"])
    >>> outputs = group(cache_root=Path("cache").absolute())
    >>> [float(nibabel.load(name).get_fdata().mean()) for name in (outputs.effect, outputs.tau2)]
    [3.0, 6.0]
    """,
)

DesignBuild = _public_task(
    design_build.STAGE,
    example="""
    >>> from nipype_reml.tasks import DesignBuild
    >>> from pathlib import Path
    >>> from nipype_reml.simulate import write_bids
    >>> fmriprep = write_bids("study", subjects=["01"], run_lengths=[80], shape=(6, 6, 4))
    >>> bold = sorted(fmriprep.rglob("*_bold.nii.gz"))
    >>> events = sorted(Path("study").rglob("*_events.tsv"))
    >>> build = DesignBuild(bold=bold, events=events, tr=2, contrasts=["d=face - house"])
    >>> Path(build(cache_root=Path("cache").absolute()).table).read_text().split()[:3]
    ['face', 'house', 'constant']
    """,
)

BoldPrep = _public_task(
    bold_prep.STAGE,
    example="""
    >>> import numpy as np
    >>> from nipype_reml.tasks import BoldPrep
    >>> from pathlib import Path
    >>> from nipype_reml.simulate import write_bids
    >>> fmriprep = write_bids("study", subjects=["01"], run_lengths=[80], shape=(6, 6, 4))
    >>> bold = sorted(fmriprep.rglob("*_bold.nii.gz"))
    >>> outputs = BoldPrep(bold=bold, smoothing=5)(cache_root=Path("cache").absolute())
    >>> round(float(np.load(outputs.prepared)["series"].mean()))
    100
    """,
)

ContrastMaps = _public_task(
    contrast_maps.STAGE,
    example="""
    >>> from nipype_reml.tasks import ContrastMaps, DesignBuild, DesignLoad, GLSQFit, GLTStats
    >>> from pathlib import Path
    >>> from nipype_reml.simulate import write_bids
    >>> fmriprep = write_bids("study", subjects=["01"], run_lengths=[80], shape=(6, 6, 4))
    >>> bold = sorted(fmriprep.rglob("*_bold.nii.gz"))
    >>> events = sorted(Path("study").rglob("*_events.tsv"))
    >>> def run(step):
    ...     return step(cache_root=Path("cache").absolute())
    >>> built = run(DesignBuild(bold=bold, events=events, contrasts=["d=face - house"]))
    >>> loaded = run(DesignLoad(matrix=built.matrix))
    >>> fit = run(GLSQFit(design=loaded.design, bold=bold, ab=(0.5, -0.1))).fit
    >>> stats = GLTStats(fit=fit, matrix_glts=loaded.matrix_glts, tout=True, fout=True, seout=True)
    >>> maps = run(ContrastMaps(fit=fit, bucket=run(stats).bucket, tests=built.tests))
    >>> [Path(name).name for name in maps.z]
    ['contrast-d_stat-z_statmap.nii.gz']
    """,
)
