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
    OutputMultiObject,
    TraitedSpec,
    isdefined,
    traits,
)

from nipype_reml.errors import InputError, muted
from nipype_reml.interfaces.specs import defined_values, hash_value, spec_class, trait_for
from nipype_reml.io.images.writing import has_ending
from nipype_reml.io.sources import BRIK_NAME
from nipype_reml.job.arguments import JOB_FLAGS, parse_arguments
from nipype_reml.job.plan import plan_job
from nipype_reml.job.request import OUTPUTS, STIMULUS_OUTPUTS, Job
from nipype_reml.options.fit import OPTIONS, RESOURCES, flag_of, kind_of
from nipype_reml.stages.cache.tracking import engine_version, fingerprint
from nipype_reml.stages.definition.docstrings import entry, fill_docstring, option_entry
from nipype_reml.stages.definition.stage import file_input, option_input
from nipype_reml.stages.products.stimulus_series import STIMULUS_FLAGS

# A trait has the name that Nipype's Remlfit gives it, and otherwise the option's own.
_NIPYPE_NAMES = {"bold": "in_files", "statmask": "STATmask", "glts": "gltsym", "ab": "abfile"}
_OPTION_BY_TRAIT = {
    _NIPYPE_NAMES.get(option, option): option
    for option in OPTIONS
    if flag_of(option) and option != "jobs"
}
_DATASET_FLAGS = {
    "out_file": "-Rbuck",
    "var_file": "-Rvar",
    "rbeta_file": "-Rbeta",
    "glt_file": "-Rglt",
    "fitts_file": "-Rfitts",
    "errts_file": "-Rerrts",
    "wherr_file": "-Rwherr",
    "ovar": "-Ovar",
    "obeta": "-Obeta",
    "obuck": "-Obuck",
    "oglt": "-Oglt",
    "ofitts": "-Ofitts",
    "oerrts": "-Oerrts",
}
_OUTPUT_FLAGS = _DATASET_FLAGS | {"savefit": "-savefit", "report": "-report"}
_SWITCH_FLAGS = {name: f"-{name}" for name in ("usetemp", "quiet", "verb", "overwrite")}
_ENDING_BY_OUTPUTTYPE = {"AFNI": "", "NIFTI": ".nii", "NIFTI_GZ": ".nii.gz"}


def _flag_help(flag: str) -> str:
    _, help_text = (OUTPUTS | STIMULUS_OUTPUTS | JOB_FLAGS)[flag]
    return help_text


def _trait_description(flag: str) -> str:
    return f"{flag}: {_flag_help(flag)}"


def _option_arguments(option: str, value: Any) -> list[str]:
    flag = flag_of(option)
    kind = kind_of(option)
    if kind == "switch":
        return [flag] if value else []
    if kind == "sources":
        return [flag, *value] if value else []
    if kind == "glts":
        arguments = []
        for expression, label in value:
            arguments += [flag, expression, label]
        return arguments
    return [flag, str(value)]


def _dataset_name(name: str, outputtype: str) -> str:
    """A bare prefix gets the ending that ``outputtype`` calls for."""
    if has_ending(name) or BRIK_NAME.fullmatch(name):
        return name
    return name + _ENDING_BY_OUTPUTTYPE[outputtype]


def _arguments(values: dict[str, Any]) -> list[str]:
    """The arguments of ``remlfit`` for the values of the traits."""
    outputtype = values.get("outputtype", "AFNI")
    arguments = []
    for trait, value in values.items():
        if trait in _OPTION_BY_TRAIT:
            arguments += _option_arguments(_OPTION_BY_TRAIT[trait], value)
        elif trait in _SWITCH_FLAGS and value:
            arguments.append(_SWITCH_FLAGS[trait])
        elif trait in _DATASET_FLAGS:
            arguments += [_DATASET_FLAGS[trait], _dataset_name(value, outputtype)]
        elif trait in _OUTPUT_FLAGS:
            arguments += [_OUTPUT_FLAGS[trait], value]
        elif trait in STIMULUS_FLAGS:
            for stimulus, name in value:
                dataset = _dataset_name(os.fspath(name), outputtype)
                arguments += [STIMULUS_FLAGS[trait], str(stimulus), dataset]
        elif trait == "fit":
            arguments += ["-fit", value]
    return arguments + shlex.split(values.get("args", ""))


def _parse_job(values: dict[str, Any]) -> Job:
    with muted():  # the command itself gives the warnings
        return parse_arguments(_arguments(values), os.environ | values.get("environ", {}))


class _InputSpec(CommandLineInputSpec):
    num_threads = traits.Int(1, usedefault=True, nohash=True, desc="The number of threads.")
    outputtype = traits.Enum(
        *_ENDING_BY_OUTPUTTYPE, desc="The format of outputs whose names have no extension."
    )
    fit = trait_for(file_input("fit", _trait_description("-fit")))

    def get_hashval(self, hash_method: str | None = None) -> Any:
        """The inputs' hash, which also covers the files named in ``args``, and each BRIK."""
        values = defined_values(self)
        key = {"engine": engine_version()}
        for trait, value in values.items():
            if trait in _OUTPUT_FLAGS or trait in STIMULUS_FLAGS:
                key[trait] = value
            elif trait not in ("num_threads", *RESOURCES):
                key[trait] = fingerprint(value)
        try:
            extras: dict[str, Any] = {
                name: values[name] for name in ("args", "environ") if name in values
            }
            job = _parse_job(extras)
            key["files in args"] = fingerprint([*job.options.given().values(), job.fit])
        except InputError:
            pass  # reported when it runs
        return hash_value(key)


def _input_traits() -> dict[str, Any]:
    members = {trait: trait_for(option_input(option)) for trait, option in _OPTION_BY_TRAIT.items()}
    for trait, flag in _SWITCH_FLAGS.items():
        members[trait] = traits.Bool(desc=_trait_description(flag))
    for trait, flag in _OUTPUT_FLAGS.items():
        members[trait] = File(desc=_trait_description(flag))
    for trait, flag in STIMULUS_FLAGS.items():
        pair = traits.Tuple(traits.Union(traits.Str, traits.Int), File())
        members[trait] = traits.List(pair, desc=_trait_description(flag))
    return members


def _output_traits() -> dict[str, Any]:
    members = {}
    for trait, flag in _OUTPUT_FLAGS.items():
        members[trait] = File(exists=True, desc=_trait_description(flag))
    for trait in _DATASET_FLAGS:
        members[f"{trait}_nods"] = File(
            exists=True, desc="The same output, from the fit without dsort."
        )
    for trait, flag in STIMULUS_FLAGS.items():
        for name in (trait, f"{trait}_nods"):
            members[name] = OutputMultiObject(File(exists=True), desc=_trait_description(flag))
    members["brik_files"] = traits.List(
        File(exists=True), desc="The BRIK file of each HEAD output."
    )
    return members


RemlfitInputSpec = spec_class("RemlfitInputSpec", _InputSpec, __name__, _input_traits())
RemlfitOutputSpec = spec_class("RemlfitOutputSpec", TraitedSpec, __name__, _output_traits())


def _documented_inputs() -> str:
    def flag_entry(trait: str, type_name: str, flag: str) -> str:
        return entry(trait, f"{type_name}, optional", f"`{flag}`: {_flag_help(flag)}")

    entries = [option_entry(option, trait) for trait, option in _OPTION_BY_TRAIT.items()]
    entries.append(flag_entry("fit", "path-like", "-fit"))
    entries += [flag_entry(trait, "path-like", flag) for trait, flag in _OUTPUT_FLAGS.items()]
    pairs = "list of (stimulus, file)"
    entries += [flag_entry(trait, pairs, flag) for trait, flag in STIMULUS_FLAGS.items()]
    entries += [flag_entry(trait, "bool", flag) for trait, flag in _SWITCH_FLAGS.items()]
    return "\n".join(entries)


def _documented_outputs() -> str:
    entries = []
    for trait, flag in _OUTPUT_FLAGS.items():
        names = f"{trait}, {trait}_nods" if trait in _DATASET_FLAGS else trait
        help_text = f"The file that the input `{trait}` names, which is the output of `{flag}`."
        entries.append(entry(names, "str", help_text))
    for trait in STIMULUS_FLAGS:
        help_text = f"The file of each pair in the input `{trait}`, in their order."
        entries.append(entry(f"{trait}, {trait}_nods", "str or list of str", help_text))
    return "\n".join(entries)


def _program() -> str:
    """The command of this installation, even if its folder is not on PATH."""
    on_path = shutil.which("remlfit")
    if on_path and os.path.dirname(on_path) == sysconfig.get_path("scripts"):
        return "remlfit"
    return shlex.join([sys.executable, "-P", "-m", "nipype_reml"])


@fill_docstring(inputs=_documented_inputs(), outputs=_documented_outputs())
class Remlfit(CommandLine):
    """Fit a first-level GLM with ARMA(1,1) noise by REML, as AFNI's 3dREMLfit does.

    It has every input of Nipype's ``Remlfit``, and runs the command ``remlfit``. An output is
    defined only if its file was written. Those that end in ``_nods`` are from the fit without
    ``dsort``, which ``dsort_nods`` asks for. See docs/afni.md for what differs from AFNI, and
    docs/options.md for more on each flag.

    Parameters
    ----------
    {inputs}
    outputtype : {"AFNI", "NIFTI", "NIFTI_GZ"}, optional
        The format of outputs whose names have no extension. The default is "AFNI".
    num_threads : int, optional
        The number of threads. The default is 1.
    args : str, optional
        Further options of ``remlfit``. Files that they name are reported as outputs too.
    environ : dict, optional
        Environment variables for the command.

    Returns
    -------
    {outputs}
    brik_files : list of str
        The ``.BRIK`` file of each output that is a ``.HEAD`` file.

    See Also
    --------
    nipype.interfaces.afni.model.Remlfit : The interface that this one replaces.
    nipype_reml.workflows.init_reml_wf : The same fit, with each stage cached on its own.

    Examples
    --------
    >>> from pathlib import Path
    >>> from nipype_reml.interfaces import Remlfit
    >>> from nipype_reml.simulate import simulate_example
    >>> files = simulate_example(shape=(6, 6, 4)).write("example")
    >>> remlfit = Remlfit(in_files=files["bold"], mask=files["mask"], matrix=files["matrix"])
    >>> remlfit.inputs.gltsym = [("SYM: face +house", "both")]
    >>> remlfit.inputs.out_file = "stats.nii.gz"
    >>> Path(remlfit.run().outputs.out_file).name
    'stats.nii.gz'
    """

    _cmd = "remlfit"
    input_spec = RemlfitInputSpec
    output_spec = RemlfitOutputSpec
    _written: dict[str, Any] | None = None

    def __init__(self, **inputs: Any) -> None:
        super().__init__(command=_program(), **inputs)

    @property
    def num_threads(self) -> int:
        """The input ``num_threads``, as an attribute, as in Nipype's AFNI interfaces.

        Examples
        --------
        >>> from nipype_reml.interfaces import Remlfit
        >>> remlfit = Remlfit()
        >>> remlfit.num_threads = 4
        >>> remlfit.inputs.num_threads
        4
        """
        return int(self.inputs.num_threads)

    @num_threads.setter
    def num_threads(self, count: int) -> None:
        self.inputs.num_threads = count

    @property
    def cmdline(self) -> str:
        """The command that ``run`` executes, quoted for a shell.

        Examples
        --------
        >>> from nipype_reml.interfaces import Remlfit
        >>> Remlfit(out_file="stats", outputtype="NIFTI").cmdline.split()[-2:]
        ['-Rbuck', 'stats.nii']
        """
        arguments = _arguments(defined_values(self.inputs))
        return f"{self.cmd} {shlex.join(arguments)}"

    def _get_environ(self) -> dict[str, str]:
        environment = {"OMP_NUM_THREADS": str(self.num_threads)}
        if isdefined(self.inputs.environ):
            environment.update(self.inputs.environ)
        return environment

    def _planned_outputs(self) -> dict[str, Any]:
        """The files that the command will write, by output trait."""
        with muted():
            plan = plan_job(_parse_job(defined_values(self.inputs)))
        trait_by_flag = {flag: trait for trait, flag in (_OUTPUT_FLAGS | STIMULUS_FLAGS).items()}
        outputs: dict[str, Any] = {}
        for destination in plan.destinations:
            paths = [os.path.abspath(path) for path in destination.target.files]
            if not paths:
                continue
            trait = trait_by_flag[destination.flag]
            if destination.variant.nods:
                trait += "_nods"
            if destination.stimulus:
                outputs.setdefault(trait, []).append(paths[0])
            else:
                outputs[trait] = paths[0]
            for brik in paths[1:]:  # listed, so that Nipype's clean-up spares it
                outputs.setdefault("brik_files", []).append(brik)
        return outputs

    def _run_interface(self, runtime: Any, correct_return_codes: tuple[int, ...] = (0,)) -> Any:
        self._written = self._planned_outputs()
        return super()._run_interface(runtime, correct_return_codes)

    def _list_outputs(self) -> dict[str, Any]:
        written = self._planned_outputs() if self._written is None else self._written
        return dict(self.output_spec().trait_get()) | written
