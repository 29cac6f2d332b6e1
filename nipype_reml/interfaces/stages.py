"""The stages as Nipype interfaces. Their traits come from their declarations."""

from pathlib import Path
from typing import Any, ClassVar

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    File,
    SimpleInterface,
    TraitedSpec,
    traits,
)

from nipype_reml.interfaces.specs import (
    as_strings,
    defined_values,
    hash_value,
    spec_class,
    trait_for,
)
from nipype_reml.stages import bold_prep, combine_runs, contrast_maps, design_build
from nipype_reml.stages.cache.records import run_recorded
from nipype_reml.stages.cache.tracking import cache_key
from nipype_reml.stages.catalogue import STAGES
from nipype_reml.stages.definition.docstrings import Wording, stage_docstring
from nipype_reml.stages.definition.stage import Stage
from nipype_reml.stages.group import group_fit

THREADS = "num_threads"  # Nipype's name for the option `jobs`
_WORDING = Wording(
    package="interfaces",
    threads=THREADS,
    output_type="str",
    running="step.run().outputs",
    see_also="nipype_reml.tasks.{name} : The same stage as a Pydra task.",
)


def stage_inputs(spec: Any) -> dict[str, Any]:
    """The values of an input spec, under the names that the stage's function takes."""
    inputs = defined_values(spec)
    if THREADS in inputs:
        inputs["jobs"] = inputs.pop(THREADS)
    return {name: value for name, value in inputs.items() if value is not None}


class StageInterface(SimpleInterface):
    """The base of the generated interfaces. It runs ``stage`` in the working folder."""

    stage: ClassVar[Stage]
    _has_run = False
    _interruption: KeyboardInterrupt | None = None  # for `StageNode` to raise again

    def _run_interface(self, runtime: Any) -> Any:
        try:
            written = run_recorded(self.stage, stage_inputs(self.inputs), Path(runtime.cwd))
        except KeyboardInterrupt as interruption:
            self._interruption = interruption
            raise
        self._results = as_strings(written)
        self._has_run = True
        return runtime

    def _list_outputs(self) -> dict[str, Any]:
        """The outputs. Before a run it raises, so that a plain ``Node`` with a lost file reruns."""
        if not self._has_run:
            raise FileNotFoundError(f"{self.stage.name} has not run")
        return self._results


def _input_spec(stage: Stage, module: str) -> Any:
    def get_hashval(spec: Any, hash_method: str | None = None) -> Any:
        return hash_value(cache_key(stage, stage_inputs(spec)))

    members: dict[str, Any] = {"get_hashval": get_hashval}
    for name, declared in stage.inputs.items():
        if name == "jobs":
            members[THREADS] = traits.Int(1, usedefault=True, desc="The number of threads.")
            continue
        metadata: dict[str, Any] = {}
        if name in stage.required:
            metadata["mandatory"] = True
        members[name] = trait_for(declared, **metadata)
    return spec_class(f"{stage.name}.input_spec", BaseInterfaceInputSpec, module, members)


def _output_spec(stage: Stage, module: str) -> Any:
    members = {name: File(exists=True, desc=help_text) for name, help_text in stage.outputs.items()}
    for name in stage.lists:  # OutputMultiPath would turn a list of one into a name
        members[name] = traits.List(File(exists=True), desc=stage.outputs[name])
    return spec_class(f"{stage.name}.output_spec", TraitedSpec, module, members)


def interface_for(stage: Stage, module: str) -> type[StageInterface]:
    """The interface of a stage. For pickle's sake, bind it to the stage's name in ``module``."""
    members = {
        "__module__": module,
        "__doc__": stage.function.__doc__,
        "stage": stage,
        "input_spec": _input_spec(stage, module),
        "output_spec": _output_spec(stage, module),
    }
    return type(stage.name, (StageInterface,), members)


def _public_interface(stage: Stage) -> type[StageInterface]:
    interface = interface_for(stage, __name__)
    interface.__doc__ = stage_docstring(stage, _WORDING)
    return interface


DesignLoad = _public_interface(STAGES["DesignLoad"])
ABGridSetup = _public_interface(STAGES["ABGridSetup"])
REMLScan = _public_interface(STAGES["REMLScan"])
MedianFilterAB = _public_interface(STAGES["MedianFilterAB"])
GLSQFit = _public_interface(STAGES["GLSQFit"])
GLTStats = _public_interface(STAGES["GLTStats"])
GroupFit = _public_interface(group_fit.STAGE)
DesignBuild = _public_interface(design_build.STAGE)
BoldPrep = _public_interface(bold_prep.STAGE)
ContrastMaps = _public_interface(contrast_maps.STAGE)
CombineRuns = _public_interface(combine_runs.STAGE)
