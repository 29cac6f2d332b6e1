"""The ``remlfit-bids`` command."""

import argparse
import atexit
import gc
import json
import shutil
from collections.abc import Sequence
from dataclasses import replace
from importlib.util import find_spec
from typing import Any, NamedTuple

from nipype_reml.cli.attention import StudyConsole
from nipype_reml.cli.bids_arguments import make_parser, values_in
from nipype_reml.cli.console import planning_progress, run_command, set_verbosity, subject_progress
from nipype_reml.engine.threads import default_jobs, load_blas_serial, serial_blas
from nipype_reml.errors import InputError, listed, log
from nipype_reml.options.declaration import options_of
from nipype_reml.options.fit import parse_size
from nipype_reml.options.ignored import NOISE_OPTIONS
from nipype_reml.options.study import PLUGINS, Analysis, GroupOptions, RunningOptions

_PROGRAM = "remlfit-bids"
_REQUIRED_PACKAGES = ("bsmschema", "formulaic", "matplotlib", "pandas")
_SERIAL_PLUGINS = ("linear", "debug")  # Nipype's and Pydra's names for using none
_ENGINE_BYTES = 150 << 20  # a job asks for this much beyond its cap, for the engine's modules
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def _plugin(running: RunningOptions) -> str | None:
    """The plugin's name as its engine spells it; None to run one stage after another."""
    if not running.plugin or running.plugin.lower() in _SERIAL_PLUGINS:
        return None
    plugins = PLUGINS[running.engine]
    for plugin in plugins:
        if plugin.lower() == running.plugin.lower():
            return plugin
    raise InputError(f"--plugin for {running.engine} is one of {listed(plugins)}")


def _plugin_arguments(text: str | None) -> dict[str, Any]:
    try:
        return dict(json.loads(text or "{}"))
    except (TypeError, ValueError):
        raise InputError(f"--plugin-args is not a JSON object: {text}") from None


def _memory_bytes(text: str | None) -> int | None:
    """The value of --mem. A bare number is in MB."""
    if not text:
        return None
    return parse_size(text + "M" if text.isdecimal() else text)


class _Resources(NamedTuple):
    plugin: str | None
    plugin_arguments: dict[str, Any]
    jobs: int  # the threads of each stage
    maxmem: int | None  # the cap on each stage, in bytes


def _resources(running: RunningOptions) -> _Resources:
    """Divide --nprocs and --mem between the plugin and the stages that it runs."""
    plugin = _plugin(running)
    plugin_arguments = _plugin_arguments(running.plugin_args)
    if plugin_arguments and not plugin:
        raise InputError("--plugin-args needs --plugin")
    n_cpus = running.nprocs or default_jobs()
    maxmem = _memory_bytes(running.mem)

    if plugin is None:
        return _Resources(plugin, plugin_arguments, n_cpus, maxmem)
    if plugin == "MultiProc":
        # It starts only as many stages as fit in memory, so each may use all of it.
        plugin_arguments.setdefault("n_procs", n_cpus)
        if maxmem:
            plugin_arguments.setdefault("memory_gb", maxmem / 2**30)
            plugin_arguments.setdefault("raise_insufficient", False)  # a report cannot be divided
            maxmem = max(maxmem - _ENGINE_BYTES, 1)
        return _Resources(plugin, plugin_arguments, 1, maxmem)
    if plugin == "cf":
        # It takes no account of memory, so each process gets an equal share.
        plugin_arguments.setdefault("n_procs", n_cpus)
        if maxmem:
            maxmem //= n_cpus
        return _Resources(plugin, plugin_arguments, 1, maxmem)
    if not running.work_dir:
        raise InputError(f"--plugin {plugin} needs --work-dir, on a disk that the cluster shares")
    if plugin.lower() == "slurm" and not (running.dry_run or shutil.which("sbatch")):
        raise InputError(f"--plugin {plugin} needs the command sbatch, which is not on the PATH")
    return _Resources(plugin, plugin_arguments, running.nprocs or 1, maxmem)


def _require_packages() -> None:
    missing = [name for name in _REQUIRED_PACKAGES if find_spec(name) is None]
    if missing:
        raise InputError(
            f"the BIDS app needs {listed(missing)}. Install them with: "
            "pip install 'nipype-reml[bids]' "
            "(in a clone: pip install '.[bids]')"
        )


def _analysis(args: argparse.Namespace, resources: _Resources) -> Analysis:
    fit: dict[str, Any] = {name: getattr(args, name) for name in NOISE_OPTIONS}
    fit |= {"jobs": resources.jobs, "maxmem": resources.maxmem}
    return Analysis(args.bids_dir, args.out_dir, fit=fit, **values_in(args, Analysis))


def _run_group(args: argparse.Namespace, running: RunningOptions, console: StudyConsole) -> int:
    from nipype_reml.bids.group.earlier_results import replacement_warnings
    from nipype_reml.bids.group.plan import GroupPlan
    from nipype_reml.bids.group.writing import run_group

    options = GroupOptions(**values_in(args, GroupOptions))
    resources = _resources(running)
    plan = GroupPlan(_analysis(args, resources), options)
    for warning in replacement_warnings(plan):
        log.warning("%s", warning)
    console.flush_notes()
    if resources.plugin:
        log.warning("the group level runs in this process, so --plugin has no effect on it")
    for note in plan.notes:
        log.warning("%s", note)
    for task, fault in plan.failures.items():
        log.error("task %s is not tested: %s", task, fault)
    if running.dry_run:
        for fit in plan.fits:
            print(*fit.lines(), sep="\n", flush=True)
    else:
        if plan.permutations:
            console.flush_notes()
        run_group(plan, running.work_dir)
    return 1 if plan.failures else 0


def _run_participants(
    args: argparse.Namespace, running: RunningOptions, console: StudyConsole
) -> int:
    from nipype_reml.bids.plan.printing import plan_lines
    from nipype_reml.bids.plan.study import Study
    from nipype_reml.bids.running import announce, open_output_folder, run_study
    from nipype_reml.bids.sharing import share_out, warn_of_reports

    for name, value in values_in(args, GroupOptions).items():
        if value is not None:
            flag = options_of(GroupOptions)[name].flags[0]
            raise InputError(
                f"{flag} is an option of the group level, not of the participant level"
            )
    if args.mesh and not args.smoothing:
        raise InputError("at the participant level, --mesh has no effect without --smoothing")
    resources = _resources(running)
    study = Study(_analysis(args, resources), planning_progress())
    announce(study)
    failed = list(study.failures)
    plans = list(study.plans.values())
    if running.dry_run:
        for plan in plans:
            print(*plan_lines(plan), sep="\n", flush=True)
    elif plans or study.excluded:
        open_output_folder(study)
    if plans and not running.dry_run:
        n_processes = 1
        if not running.plugin:
            share = share_out(plans, resources.jobs, resources.maxmem)
            n_processes = share.processes
            study.options = replace(study.options, jobs=share.jobs, maxmem=share.maxmem)
            study.n_drawing = share.n_drawing
        if study.options.maxmem:
            warn_of_reports(plans, study.options.maxmem)
        if len(plans) > 1:
            console.flush_notes()  # so that a mistake can be seen before the long wait
        with subject_progress(len(plans)) as progress:
            failed += run_study(
                study,
                running.work_dir,
                running.engine,
                resources.plugin,
                resources.plugin_arguments,
                n_processes,
                progress,
            )
    failed = list(dict.fromkeys(failed))
    if failed:
        raise InputError(
            f"{len(failed)} of {len(study.runs)} subjects failed: {listed(failed, 100)}"
        )
    return 0


def _run(args: argparse.Namespace, console: StudyConsole) -> int:
    _require_packages()
    running = RunningOptions(**values_in(args, RunningOptions))
    if running.verbose:
        set_verbosity(2)
    elif running.quiet:
        set_verbosity(0)
    run_level = _run_group if args.level == "group" else _run_participants
    with serial_blas():
        return run_level(args, running, console)


def _collect_garbage_seldom() -> None:
    """For a process of our own. Imports and figures make many objects, and few become garbage."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # skips the last collection


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, and return its exit status."""
    load_blas_serial()
    if arguments is None:
        _collect_garbage_seldom()
    parser = make_parser()
    args = parser.parse_args(arguments)
    if args.level == "participant" and args.derivatives is None:
        parser.error("the participant level needs --derivatives, the folder with fMRIPrep's output")
    console = StudyConsole(_PROGRAM, bool(args.verbose))
    return run_command(_PROGRAM, lambda: _run(args, console), console)
