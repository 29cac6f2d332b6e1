"""The stages as Pydra tasks. Their fields come from their declarations."""

import json
import os
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar

import attrs
from pydra.compose import python

from nipype_reml.stages import bold_prep, combine_runs, contrast_maps, design_build
from nipype_reml.stages.cache.records import run_recorded
from nipype_reml.stages.cache.tracking import cache_key, made_absolute
from nipype_reml.stages.catalogue import STAGES
from nipype_reml.stages.definition.docstrings import Wording, stage_docstring
from nipype_reml.stages.definition.stage import Input, Stage
from nipype_reml.stages.group import group_fit
from nipype_reml.tasks._compat import HashedByKey, is_lazy, is_split
from nipype_reml.tasks.submitter import UsesSubmitter

_WORDING = Wording(
    package="tasks",
    threads="jobs",
    output_type="pathlib.Path",
    running='step(cache_root=Path("cache").absolute())',
    see_also="nipype_reml.interfaces.{name} : The same stage as a Nipype interface.",
)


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


class StageTask(UsesSubmitter, HashedByKey, python.Task):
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
        return _without_none({name: getattr(self, name) for name in self.declaration.inputs})

    def _cache_key(self) -> dict[str, str]:
        values = cache_key(self.declaration, self.given())
        return {name: json.dumps(value, default=os.fspath) for name, value in values.items()}


def _absolute_path_converter(declared: Input) -> Callable[[Any], Any]:
    def convert(value: Any) -> Any:
        if is_split(value):
            return type(value)(map(convert, value))
        if is_lazy(value) or value is attrs.NOTHING:
            return value
        return made_absolute(declared, value)

    return convert


def field_for(field_class: Any, name: str, declared: Input, required: bool = False) -> Any:
    """The ``python.arg`` or ``workflow.arg`` of an input, under the given ``name``.

    Files are plain names, so that they may have selectors. They become absolute when set, because
    a task runs in its own folder.
    """
    settings = {
        "name": name,
        "type": Any,
        "help": declared.help,
        "converter": _absolute_path_converter(declared),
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
        name: field_for(python.arg, name, declared, name in stage.required)
        for name, declared in stage.inputs.items()
    }
    inputs["stage_module"] = python.arg(type=str, default=stage.function.__module__)
    outputs = {}
    for name, help_text in stage.outputs.items():
        output_type: Any = list[Path] if name in stage.lists else Path | None
        outputs[name] = python.out(type=output_type, help=help_text)
    task_class = python.define(
        execute, inputs=inputs, outputs=outputs, bases=[StageTask], name=stage.name
    )
    task_class.declaration = stage
    task_class.__doc__ = stage.function.__doc__
    make_picklable(task_class, stage.name, module)
    return task_class


def _public_task(stage: Stage) -> Any:
    task_class = task_for(stage, __name__)
    task_class.__doc__ = stage_docstring(stage, _WORDING)
    return task_class


DesignLoad = _public_task(STAGES["DesignLoad"])
ABGridSetup = _public_task(STAGES["ABGridSetup"])
REMLScan = _public_task(STAGES["REMLScan"])
MedianFilterAB = _public_task(STAGES["MedianFilterAB"])
GLSQFit = _public_task(STAGES["GLSQFit"])
GLTStats = _public_task(STAGES["GLTStats"])
GroupFit = _public_task(group_fit.STAGE)
DesignBuild = _public_task(design_build.STAGE)
BoldPrep = _public_task(bold_prep.STAGE)
ContrastMaps = _public_task(contrast_maps.STAGE)
CombineRuns = _public_task(combine_runs.STAGE)
