"""``nipype.interfaces.afni.Remlfit``, with the same traits, run by ``remlfit``."""

import os
import shlex
import shutil
import sys
import sysconfig
from typing import Any

from nipype.interfaces.base import (
    CommandLine,
    CommandLineInputSpec,
    File,
    TraitedSpec,
    isdefined,
    traits,
)

from nipype_reml.errors import InputError, muted
from nipype_reml.interfaces.specs import defined, hash_value, trait_for
from nipype_reml.io.images.writing import has_ending
from nipype_reml.io.sources import BRIK_NAME
from nipype_reml.job.arguments import JOB_FLAGS, parse_arguments
from nipype_reml.job.plan import plan_job
from nipype_reml.job.request import OUTPUTS, Job
from nipype_reml.stages.cache.tracking import engine_version, fingerprint
from nipype_reml.stages.definition.options import OPTIONS, RESOURCES, flag_of, kind_of

# Trait names are Nipype's where it has one, and otherwise the option's own.
_RENAMED = {"bold": "in_files", "statmask": "STATmask", "glts": "gltsym", "ab": "abfile"}
_OPTION_TRAITS = {_RENAMED.get(n, n): n for n in OPTIONS if flag_of(n) and n != "jobs"}
_DATASET_TRAITS = {
    "out_file": "-Rbuck",
    "var_file": "-Rvar",
    "rbeta_file": "-Rbeta",
    **{f"{name}_file": f"-R{name}" for name in ("glt", "fitts", "errts", "wherr")},
    **{f"o{name}": f"-O{name}" for name in ("var", "beta", "buck", "glt", "fitts", "errts")},
}
_OUTPUT_TRAITS = _DATASET_TRAITS | {"savefit": "-savefit", "report": "-report"}
_SWITCH_TRAITS = {name: f"-{name}" for name in ("usetemp", "quiet", "verb", "overwrite")}
_ENDINGS = {"AFNI": "", "NIFTI": ".nii", "NIFTI_GZ": ".nii.gz"}


def _described(flag: str) -> str:
    return f"{flag}: {(OUTPUTS | JOB_FLAGS)[flag][1]}"


def _option_words(name: str, value: Any) -> list[str]:
    flag, kind = flag_of(name), kind_of(name)
    if kind == "switch":
        return [flag] * bool(value)
    if kind == "glts":
        return [word for pair in value for word in (flag, *pair)]
    if kind == "sources":
        return [flag, *value] if value else []
    return [flag, str(value)]


def _arguments(values: dict[str, Any]) -> list[str]:
    words = []
    for trait, value in values.items():
        if trait in _OPTION_TRAITS:
            words += _option_words(_OPTION_TRAITS[trait], value)
        elif trait in _SWITCH_TRAITS and value:
            words.append(_SWITCH_TRAITS[trait])
        elif trait in _OUTPUT_TRAITS:
            bare = trait in _DATASET_TRAITS and not (
                has_ending(value) or BRIK_NAME.fullmatch(value)
            )
            words += [
                _OUTPUT_TRAITS[trait],
                value + _ENDINGS[values.get("outputtype", "AFNI")] * bare,
            ]
        elif trait == "fit":
            words += ["-fit", value]
    return words + shlex.split(values.get("args", ""))


def _job(values: dict[str, Any]) -> Job:
    with muted():  # the command itself gives the warnings
        return parse_arguments(_arguments(values), os.environ | values.get("environ", {}))


class _InputSpec(CommandLineInputSpec):
    num_threads = traits.Int(1, usedefault=True, nohash=True, desc="threads")
    outputtype = traits.Enum(*_ENDINGS, desc="the format of outputs whose names have no ending")
    fit = trait_for("fit", desc=_described("-fit"))

    def get_hashval(self, hash_method: str | None = None) -> Any:
        """Covers the files named in ``args``, and the BRIK behind each HEAD."""
        values = defined(self)
        key = {n: fingerprint(v) for n, v in values.items() if n not in _OUTPUT_TRAITS}
        key |= {name: values[name] for name in _OUTPUT_TRAITS.keys() & values.keys()}
        try:
            job = _job({name: values[name] for name in ("args", "environ") if name in values})
            key["files in args"] = fingerprint([*job.options.given().values(), job.fit])
        except InputError:
            pass  # reported when it runs
        key = {
            name: value for name, value in key.items() if name not in ("num_threads", *RESOURCES)
        }
        return hash_value(key | {"engine": engine_version()})


RemlfitInputSpec = type(TraitedSpec)(
    "RemlfitInputSpec",
    (_InputSpec,),
    {"__module__": __name__}
    | {trait: trait_for(name) for trait, name in _OPTION_TRAITS.items()}
    | {trait: traits.Bool(desc=_described(flag)) for trait, flag in _SWITCH_TRAITS.items()}
    | {trait: File(desc=_described(flag)) for trait, flag in _OUTPUT_TRAITS.items()},
)
RemlfitOutputSpec = type(TraitedSpec)(
    "RemlfitOutputSpec",
    (TraitedSpec,),
    {"__module__": __name__}
    | {trait: File(exists=True, desc=_described(flag)) for trait, flag in _OUTPUT_TRAITS.items()}
    | {
        f"{trait}_nods": File(exists=True, desc="the same without dsort")
        for trait in _DATASET_TRAITS
    }
    | {"brik_files": traits.List(File(exists=True), desc="the BRIK of each HEAD above")},
)


def _program() -> str:
    """The command of this installation, even if its folder is not on PATH."""
    found = shutil.which("remlfit")
    if found and os.path.dirname(found) == sysconfig.get_path("scripts"):
        return "remlfit"
    return shlex.join([sys.executable, "-P", "-m", "nipype_reml"])


class Remlfit(CommandLine):
    """Fit a linear model with ARMA(1,1) noise by REML, as AFNI's 3dREMLfit does.

    ``args`` takes any further options of ``remlfit``, and the outputs named there are reported.
    """

    _cmd = "remlfit"
    input_spec = RemlfitInputSpec
    output_spec = RemlfitOutputSpec
    _written: dict[str, Any] | None = None

    def __init__(self, **inputs: Any) -> None:
        super().__init__(command=_program(), **inputs)

    @property
    def num_threads(self) -> int:
        return int(self.inputs.num_threads)

    @num_threads.setter
    def num_threads(self, count: int) -> None:
        self.inputs.num_threads = count

    @property
    def cmdline(self) -> str:
        return f"{self.cmd} {shlex.join(_arguments(defined(self.inputs)))}"

    def _get_environ(self) -> dict[str, str]:
        given = self.inputs.environ if isdefined(self.inputs.environ) else {}
        return {"OMP_NUM_THREADS": str(self.num_threads), **given}

    def _planned_outputs(self) -> dict[str, Any]:
        with muted():
            plan = plan_job(_job(defined(self.inputs)))
        traits_by_flag = {flag: trait for trait, flag in _OUTPUT_TRAITS.items()}
        outputs: dict[str, Any] = {}
        for destination in plan.destinations:
            if files := [os.path.abspath(path) for path in destination.target.files]:
                trait = traits_by_flag[destination.flag] + "_nods" * destination.variant.nods
                outputs[trait] = files[0]
                for brik in files[1:]:  # listed, so that Nipype's clean-up spares it
                    outputs.setdefault("brik_files", []).append(brik)
        return outputs

    def _run_interface(self, runtime: Any, correct_return_codes: tuple[int, ...] = (0,)) -> Any:
        self._written = self._planned_outputs()
        return super()._run_interface(runtime, correct_return_codes)

    def _list_outputs(self) -> dict[str, Any]:
        written = self._planned_outputs() if self._written is None else self._written
        return dict(self.output_spec().trait_get()) | written
