"""The ``remlfit-bids`` command."""

import argparse
import atexit
import gc
import json
from collections.abc import Sequence
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from nipype_reml.cli.bids_arguments import GROUP_OPTIONS, PLUGINS, make_parser
from nipype_reml.cli.console import planning_progress, run_command, set_verbosity, subject_progress
from nipype_reml.engine.threads import default_jobs, load_blas_serial, serial_blas
from nipype_reml.errors import InputError, listed, log, nearest
from nipype_reml.stages.definition.idle_options import NOISE_OPTIONS
from nipype_reml.stages.definition.options import parse_size

if TYPE_CHECKING:
    from nipype_reml.bids.plan.study import Study

_REQUIRED_PACKAGES = ("bsmschema", "formulaic", "matplotlib", "pandas")
_SERIAL_PLUGINS = ("linear", "debug")  # Nipype's and Pydra's names for using none
_ENGINE_BYTES = 150 << 20  # a job asks for this much beyond its cap, for the engine's modules
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def _read_filter_file(path: Path) -> dict[str, Any]:
    """Read entities that are listed plainly, or in fMRIPrep's form: a query for each file kind."""
    from nipype_reml.io.text.decoding import read_json

    content = read_json(path)
    if not any(isinstance(value, dict) for value in content.values()):
        return content
    misspelling = nearest("bold", set(content) - {"bold"}, cutoff=0.7)
    if misspelling:
        raise InputError(f"{path}: there is no query {misspelling!r}. Use 'bold'")
    outside_queries = [key for key, value in content.items() if not isinstance(value, dict)]
    if outside_queries:
        raise InputError(f"{path}: {listed(outside_queries)} must be inside a query")
    if "bold" not in content:
        log.warning("%s has no query 'bold', and so has no effect", path)
    return dict(content.get("bold", {}))


def _filters(args: argparse.Namespace) -> dict[str, Any]:
    """The entities that select the BOLD files. The flags override the filter file."""
    filters = _read_filter_file(args.bids_filter_file) if args.bids_filter_file else {}
    if args.task:
        filters["task"] = args.task
    if args.session:
        filters["session"] = [label.removeprefix("ses-") for label in args.session]
    if args.space:
        filters["space"] = args.space
    return filters


def _plugin(args: argparse.Namespace) -> str | None:
    """The plugin's name as its engine spells it; None to run one stage after another."""
    if not args.plugin or args.plugin.lower() in _SERIAL_PLUGINS:
        return None
    plugins = PLUGINS[args.engine]
    for plugin in plugins:
        if plugin.lower() == args.plugin.lower():
            return plugin
    raise InputError(f"--plugin for {args.engine} is one of {listed(plugins)}")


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


def _resources(args: argparse.Namespace) -> _Resources:
    """Divide --nprocs and --mem between the plugin and the stages that it runs."""
    plugin = _plugin(args)
    plugin_arguments = _plugin_arguments(args.plugin_args)
    if plugin_arguments and not plugin:
        raise InputError("--plugin-args needs --plugin")
    if args.nprocs is not None and args.nprocs < 1:
        raise InputError(f"--nprocs must be at least 1, not {args.nprocs}")
    n_cpus = args.nprocs or default_jobs()
    maxmem = _memory_bytes(args.mem)

    if plugin is None:
        return _Resources(plugin, plugin_arguments, n_cpus, maxmem)
    if plugin == "MultiProc":
        # It starts only as many stages as fit in memory, so each may use all of it.
        plugin_arguments.setdefault("n_procs", n_cpus)
        if maxmem:
            plugin_arguments.setdefault("memory_gb", maxmem / 2**30)
            maxmem = max(maxmem - _ENGINE_BYTES, 1)
        return _Resources(plugin, plugin_arguments, 1, maxmem)
    if plugin == "cf":
        # It takes no account of memory, so each process gets an equal share.
        plugin_arguments.setdefault("n_procs", n_cpus)
        if maxmem:
            maxmem //= n_cpus
        return _Resources(plugin, plugin_arguments, 1, maxmem)
    if not args.work_dir:
        raise InputError(f"--plugin {plugin} needs --work-dir, on a disk that the cluster shares")
    return _Resources(plugin, plugin_arguments, args.nprocs or 1, maxmem)


def _require_packages() -> None:
    missing = [name for name in _REQUIRED_PACKAGES if find_spec(name) is None]
    if missing:
        raise InputError(
            f"the BIDS app needs {listed(missing)}. Install them with: "
            "pip install 'nipype-reml[bids]' "
            "(in a clone: pip install '.[bids]')"
        )


def _study(args: argparse.Namespace, resources: _Resources) -> "Study":
    from nipype_reml.bids.analysis import Analysis
    from nipype_reml.bids.plan.study import Study

    fit_options = {name: getattr(args, name) for name in NOISE_OPTIONS}
    fit_options["jobs"] = resources.jobs
    fit_options["maxmem"] = resources.maxmem
    analysis = Analysis(
        args.bids_dir,
        args.out_dir,
        args.derivatives,
        participants=args.participant_label or (),
        filters=_filters(args),
        contrasts=args.contrast or (),
        model=args.model,
        hrf=args.hrf,
        modulators=args.modulators or (),
        condition_column=args.condition_column,
        confounds=args.confounds,
        drift=args.drift,
        high_pass=args.high_pass,
        fd_threshold=args.fd_threshold,
        smoothing=args.smoothing,
        scale=args.scale,
        run_by_run=args.run_by_run,
        fit=fit_options,
        trials=args.trials,
        slice_time_ref=args.slice_time_ref,
        dummy_scans=args.dummy_scans,
        exclude=args.exclude,
        exclude_fd=args.exclude_fd,
        exclude_censored=args.exclude_censored,
        mask=args.mask or (),
        atlas=args.atlas or (),
        mesh=args.mesh or (),
    )
    with serial_blas():
        return Study(analysis, planning_progress())


def _run_group(args: argparse.Namespace) -> int:
    from nipype_reml.bids.analysis import flag_for
    from nipype_reml.bids.group.plan import GroupPlan
    from nipype_reml.bids.group.records import GroupRequest
    from nipype_reml.bids.group.writing import run_group
    from nipype_reml.engine.group.methods import MIN_COVERAGE
    from nipype_reml.stages.group.permutations import permutations_for

    permutations = permutations_for(
        args.permutations, args.cluster_p, args.tfce, args.correction, flag_for
    )
    coverage = MIN_COVERAGE if args.min_coverage is None else args.min_coverage
    request = GroupRequest(
        args.covariates or (),
        args.group_by or (),
        args.group_method,
        coverage,
        permutations,
        args.paired,
        args.group_formula,
        args.group_contrast or (),
    )
    resources = _resources(args)
    if resources.plugin:
        log.warning("the group level runs in this process, so --plugin has no effect on it")
    with serial_blas():
        plan = GroupPlan(_study(args, resources), request)
        for note in plan.notes:
            log.warning("%s", note)
        for task, fault in plan.failures.items():
            log.error("task %s is not tested: %s", task, fault)
        if args.dry_run:
            print(*(line for fit in plan.fits for line in fit.lines()), sep="\n")
        else:
            run_group(plan, args.work_dir)
    return 1 if plan.failures else 0


def _run_participants(args: argparse.Namespace) -> int:
    from nipype_reml.bids.analysis import flag_for
    from nipype_reml.bids.plan.printing import plan_lines
    from nipype_reml.bids.sharing import share_out, warn_of_reports
    from nipype_reml.bids.subjects import announce, run_study

    for name in GROUP_OPTIONS:
        if getattr(args, name) is not None:
            raise InputError(f"{flag_for(name)} is for the level group")
    if args.mesh and not args.smoothing:
        raise InputError("--mesh is for --smoothing, or for the level group")
    resources = _resources(args)
    study = _study(args, resources)
    announce(study)
    failed = list(study.failures)
    if args.dry_run:
        for plan in study.plans.values():
            print(*plan_lines(plan), sep="\n")
    elif study.plans:
        n_processes = 1
        if not args.plugin:
            share = share_out(list(study.plans.values()), resources.jobs, resources.maxmem)
            n_processes = share.processes
            study.options = replace(study.options, jobs=share.jobs, maxmem=share.maxmem)
            study.n_drawing = share.n_drawing
        if study.options.maxmem:
            warn_of_reports(list(study.plans.values()), study.options.maxmem)
        with serial_blas(), subject_progress(len(study.plans)) as progress:
            failed += run_study(
                study,
                args.work_dir,
                args.engine,
                resources.plugin,
                resources.plugin_arguments,
                n_processes,
                progress,
            )
    if failed := list(dict.fromkeys(failed)):
        log.error("%d of %d subjects failed: %s", len(failed), len(study.runs), listed(failed, 100))
        return 1
    return 0


def _run(args: argparse.Namespace) -> int:
    _require_packages()
    set_verbosity(0 if args.quiet else 1)
    return _run_group(args) if args.level == "group" else _run_participants(args)


def _collect_garbage_seldom() -> None:
    """For a process of our own. Imports and figures make many objects, and few become garbage."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # skips the last collection


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, and return its exit status."""
    load_blas_serial()
    if arguments is None:
        _collect_garbage_seldom()
    args = make_parser().parse_args(arguments)
    return run_command("remlfit-bids", lambda: _run(args))
