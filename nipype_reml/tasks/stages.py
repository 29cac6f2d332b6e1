"""The six stages as Pydra tasks. Their fields are generated from the stages' declarations."""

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

from nipype_reml.stages.cache.records import run_recorded
from nipype_reml.stages.cache.tracking import cache_key, made_absolute
from nipype_reml.stages.catalogue import STAGES
from nipype_reml.stages.definition.options import OPTIONS
from nipype_reml.stages.definition.stage import Stage
from nipype_reml.tasks.submitter import Checked, hash_afresh_when_split


def _given(values: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def execute(stage_module: str, **inputs: Any) -> Any:
    """Pydra's `cf` worker needs a function that it can import by name."""
    stage: Stage = import_module(stage_module).STAGE
    written = run_recorded(stage, _given(inputs), Path.cwd())
    outputs = tuple(written.get(name) for name in stage.outputs)
    return outputs if len(outputs) > 1 else outputs[0]


class StageTask(Checked, python.Task):
    declaration: ClassVar[Stage]

    def given(self) -> dict[str, Any]:
        values = attrs_values(self)
        return _given({name: values[name] for name in self.declaration.inputs})

    def _compute_hashes(self) -> tuple[str, dict[str, str]]:
        key = cache_key(self.declaration, self.given())
        hashes = {
            name: hash_function(json.dumps(value, default=os.fspath)) for name, value in key.items()
        }
        return hash_function(sorted(hashes.items())), hashes


# Without the method that it overrides, Pydra would hash names and miss changes to the files.
if not hasattr(python.Task, "_compute_hashes"):
    raise ImportError("this version of Pydra hashes tasks in a way that nipype-reml does not know")
hash_afresh_when_split(StageTask)


def _converter(name: str) -> Callable[[Any], Any]:
    def convert(value: Any) -> Any:
        if isinstance(value, StateArray):
            return StateArray(map(convert, value))
        return value if is_lazy(value) or value is attrs.NOTHING else made_absolute(name, value)

    return convert


def field_for(kind: Any, name: str, help: str = "", required: bool = False) -> Any:
    """A ``python.arg`` or ``workflow.arg``. Files are plain names, so that they may have
    selectors; they become absolute when set, because a task runs in its own folder.
    """
    default = {} if required else {"default": 1 if name == "jobs" else None}
    help = help or OPTIONS[name].metadata["help"]
    return kind(name=name, type=Any, help=help, converter=_converter(name), **default)


def importable(task_class: Any, module: str, doc: str | None) -> Any:
    """Let pickle find the class by name; it must be bound to its name in ``module``."""
    task_class.__module__ = task_class.Outputs.__module__ = module
    task_class.Outputs.__qualname__ = f"{task_class.__name__}.Outputs"
    task_class.__doc__ = doc
    return task_class


def task_for(stage: Stage, module: str) -> Any:
    inputs = {
        name: field_for(python.arg, name, stage.files.get(name, ""), name in stage.required)
        for name in stage.inputs
    }
    inputs["stage_module"] = python.arg(type=str, default=stage.function.__module__)
    outputs = {
        name: python.out(type=Path | None, help=text) for name, text in stage.outputs.items()
    }
    task_class = python.define(
        execute, inputs=inputs, outputs=outputs, bases=[StageTask], name=stage.name
    )
    task_class.declaration = stage
    return importable(task_class, module, stage.function.__doc__)


DesignLoad = task_for(STAGES["DesignLoad"], __name__)
ABGridSetup = task_for(STAGES["ABGridSetup"], __name__)
REMLScan = task_for(STAGES["REMLScan"], __name__)
MedianFilterAB = task_for(STAGES["MedianFilterAB"], __name__)
GLSQFit = task_for(STAGES["GLSQFit"], __name__)
GLTStats = task_for(STAGES["GLTStats"], __name__)
