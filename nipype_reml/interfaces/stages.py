"""The six stages as Nipype interfaces. Their traits are generated from the stages' declarations."""

from pathlib import Path
from typing import Any, ClassVar

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    File,
    SimpleInterface,
    TraitedSpec,
    traits,
)

from nipype_reml.interfaces.specs import defined, hash_value, trait_for
from nipype_reml.stages.cache.records import run_recorded
from nipype_reml.stages.cache.tracking import cache_key
from nipype_reml.stages.catalogue import STAGES
from nipype_reml.stages.definition.stage import Stage

THREADS = "num_threads"  # Nipype's name for the option `jobs`


def stage_inputs(spec: Any) -> dict[str, Any]:
    return {"jobs" if name == THREADS else name: value for name, value in defined(spec).items()}


class StageInterface(SimpleInterface):
    stage: ClassVar[Stage]

    def _run_interface(self, runtime: Any) -> Any:
        written = run_recorded(self.stage, stage_inputs(self.inputs), Path(runtime.cwd))
        self._results = {name: str(path) for name, path in written.items()}
        return runtime


def interface_for(stage: Stage, module: str) -> type[StageInterface]:
    """The interface of a stage. It must be bound to the stage's name in ``module``."""

    def get_hashval(spec: Any, hash_method: str | None = None) -> Any:
        return hash_value(cache_key(stage, stage_inputs(spec)))

    def made(name: str, base: Any, members: dict[str, Any]) -> Any:
        """A class that pickle finds by name, as a worker process needs."""
        made = type(base)(name.replace(".", "_"), (base,), {"__module__": module, **members})
        made.__qualname__ = name
        return made

    inputs = {
        name: trait_for(name, mandatory=name in stage.required or None, **extra)
        for name in stage.inputs
        for extra in [{"desc": stage.files[name]} if name in stage.files else {}]
    }
    if inputs.pop("jobs", None) is not None:
        inputs[THREADS] = traits.Int(1, usedefault=True, desc="threads")
    outputs = {name: File(desc=text) for name, text in stage.outputs.items()}
    input_spec = made(
        f"{stage.name}.input_spec", BaseInterfaceInputSpec, inputs | {"get_hashval": get_hashval}
    )
    members = {
        "__doc__": stage.function.__doc__,
        "stage": stage,
        "input_spec": input_spec,
        "output_spec": made(f"{stage.name}.output_spec", TraitedSpec, outputs),
    }
    return made(stage.name, StageInterface, members)


DesignLoad = interface_for(STAGES["DesignLoad"], __name__)
ABGridSetup = interface_for(STAGES["ABGridSetup"], __name__)
REMLScan = interface_for(STAGES["REMLScan"], __name__)
MedianFilterAB = interface_for(STAGES["MedianFilterAB"], __name__)
GLSQFit = interface_for(STAGES["GLSQFit"], __name__)
GLTStats = interface_for(STAGES["GLTStats"], __name__)
