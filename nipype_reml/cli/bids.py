"""The ``remlfit-bids`` command."""

import argparse
import json
import sys
import tempfile
from collections.abc import Sequence
from contextlib import nullcontext
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from nipype_reml import __version__
from nipype_reml.cli.console import run_command, set_verbosity
from nipype_reml.engine.threads import default_jobs, load_blas_serial, serial_blas
from nipype_reml.errors import InputError, listed, log, nearest
from nipype_reml.stages.definition.idle_options import NOISE_OPTIONS
from nipype_reml.stages.definition.options import OPTIONS, flag_of, kind_of, parse_size

_NEEDED = ("bsmschema", "formulaic", "matplotlib", "nilearn", "pandas")
_PLUGINS = {
    "nipype": ("MultiProc", "SLURM", "SGE", "PBS", "LSF"),
    "pydra": ("cf", "slurm"),
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="remlfit-bids",
        description="First-level statistics and a report, from fMRIPrep's output.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("bids_dir", type=Path, help="the raw dataset, with the events")
    add("out_dir", type=Path)
    add("level", choices=["participant"])
    add("--derivatives", type=Path, required=True, help="fMRIPrep's output folder")
    add("--version", action="version", version=f"%(prog)s {__version__}")
    many: dict[str, Any] = {"nargs": "+", "action": "extend"}

    add = parser.add_argument_group("which data").add_argument
    add("--participant-label", "--participant_label", **many, metavar="LABEL")
    add("--task", **many)
    add("--session", **many)
    add("--space", help="such as T1w, fsaverage5, MNI152NLin2009cAsym:res-2 or native")
    add("--bids-filter-file", type=Path, metavar="JSON", help="entities of the BOLD files")

    add = parser.add_argument_group("design").add_argument
    add("--contrast", **many, metavar="'NAME=a - b'", help="rows joined by ; make an F test")
    add("--model", type=Path, metavar="JSON", help="a BIDS Stats Model")
    add(
        "--hrf",
        help="spm (default) or glover, with +derivative[+dispersion]; "
        "FIR(n), BLOCK(d,p), GAM, TENT(b,c,n)",
    )
    add("--modulators", **many, metavar="COLUMN", help="event columns that modulate each condition")
    add("--condition-column", metavar="COLUMN", help="in place of trial_type")
    add(
        "--confounds",
        **many,
        metavar="TERM",
        help="motion6 (default), motion12, motion24, wm_csf, global, acompcor, none, or columns",
    )
    add("--drift", help="cosine (default), legendre or none")
    add("--high-pass", type=float, metavar="HZ", help="of the cosine terms (default 1/128)")
    add("--fd-threshold", type=float, metavar="MM", help="censor larger framewise displacements")
    add("--smoothing", type=float, metavar="MM", help="Gaussian FWHM, within the mask")
    add("--scale", action=argparse.BooleanOptionalAction, default=True, help="to percent signal")
    add("--run-by-run", action="store_true", help="fit each run, then combine by fixed effects")

    add = parser.add_argument_group("noise, as in remlfit").add_argument
    for name in NOISE_OPTIONS:
        kind, text = kind_of(name), OPTIONS[name].metadata["help"]
        how: dict[str, Any] = {"type": {"int": int, "float": float}.get(kind, str)}
        long = "--abfile" if name == "ab" else "--" + name.replace("_", "-")
        add(
            long,
            flag_of(name),
            dest=name,
            help=text,
            **{"action": "store_true"} if kind == "switch" else how,
        )

    add = parser.add_argument_group("running").add_argument
    add(
        "--work-dir",
        "-w",
        type=Path,
        help="keep the cache here, so that a rerun does only new work",
    )
    add("--nprocs", type=int, help="CPUs to use; on a cluster, for each job")
    add("--mem", metavar="SIZE", help="a cap on memory, such as 4G; a bare number is in MB")
    add("--engine", choices=list(_PLUGINS), default="nipype")
    add(
        "--plugin",
        help="run subjects side by side: MultiProc or SLURM (Nipype), cf or slurm (Pydra)",
    )
    add("--plugin-args", metavar="JSON", help="""such as '{"sbatch_args": "-p short"}'""")
    add("--dry-run", action="store_true", help="check and print the plan, and write nothing")
    add("--quiet", action="store_true", help="print only warnings and errors")
    return parser


def _filters(given: argparse.Namespace) -> dict[str, Any]:
    from nipype_reml.io.text.decoding import read_json

    filters = read_json(given.bids_filter_file) if given.bids_filter_file else {}
    if any(isinstance(value, dict) for value in filters.values()):
        # fMRIPrep's form, with one query for each kind of file
        if slip := nearest("bold", set(filters) - {"bold"}, cutoff=0.7):
            raise InputError(f"{given.bids_filter_file}: there is no query {slip!r}. Use 'bold'")
        if loose := [key for key, value in filters.items() if not isinstance(value, dict)]:
            raise InputError(f"{given.bids_filter_file}: {listed(loose)} must be inside a query")
        if "bold" not in filters:
            log.warning("%s has no query 'bold', and so has no effect", given.bids_filter_file)
        filters = dict(filters.get("bold", {}))
    sessions = [label.removeprefix("ses-") for label in given.session or ()]
    chosen = {"task": given.task, "session": sessions, "space": given.space}
    return filters | {key: value for key, value in chosen.items() if value}


def _resources(given: argparse.Namespace) -> tuple[str | None, dict[str, Any], dict[str, Any]]:
    """The plugin, its arguments, and the options of each stage."""
    known = {name.lower(): name for name in _PLUGINS[given.engine]}
    serial = (given.plugin or "linear").lower() in ("linear", "debug")
    if not serial and given.plugin.lower() not in known:
        raise InputError(f"--plugin for {given.engine} is one of {listed([*known.values()])}")
    plugin = None if serial else known[given.plugin.lower()]
    try:
        arguments = dict(json.loads(given.plugin_args or "{}"))
    except (TypeError, ValueError):
        raise InputError(f"--plugin-args is not a JSON object: {given.plugin_args}") from None
    if arguments and not plugin:
        raise InputError("--plugin-args needs --plugin")
    if given.nprocs is not None and given.nprocs < 1:
        raise InputError(f"--nprocs must be at least 1, not {given.nprocs}")
    cpus, memory = (
        given.nprocs or default_jobs(),
        given.mem and parse_size(given.mem + "M" * given.mem.isdecimal()),
    )
    if plugin == "MultiProc":
        arguments = (
            {"n_procs": cpus} | ({"memory_gb": memory / 2**30} if memory else {}) | arguments
        )
        return plugin, arguments, {"jobs": 1, "maxmem": memory and max(memory - (150 << 20), 1)}
    if plugin == "cf":
        return (
            plugin,
            {"n_procs": cpus} | arguments,
            {"jobs": 1, "maxmem": memory and memory // cpus},
        )
    if plugin and not given.work_dir:
        raise InputError(f"--plugin {plugin} needs --work-dir, on a disk that the cluster shares")
    return plugin, arguments, {"jobs": given.nprocs or (1 if plugin else cpus), "maxmem": memory}


def _run(given: argparse.Namespace) -> int:
    if missing := [name for name in _NEEDED if find_spec(name) is None]:
        raise InputError(
            f"the BIDS app needs {listed(missing)}. Install them with: "
            "pip install 'nipype-reml[bids]' "
            "(in a clone: pip install '.[bids]')"
        )
    from nipype_reml.bids.analysis import Analysis
    from nipype_reml.bids.plan.printing import plan_lines
    from nipype_reml.bids.plan.study import Study
    from nipype_reml.bids.subjects import announce, run_study

    set_verbosity(0 if given.quiet else 1)
    plugin, arguments, resources = _resources(given)
    same = ("model", "hrf", "condition_column", "confounds", "drift", "high_pass", "fd_threshold")
    analysis = Analysis(
        given.bids_dir,
        given.out_dir,
        given.derivatives,
        participants=given.participant_label or (),
        filters=_filters(given),
        contrasts=given.contrast or (),
        modulators=given.modulators or (),
        fit={name: getattr(given, name) for name in NOISE_OPTIONS} | resources,
        **{name: getattr(given, name) for name in (*same, "smoothing", "scale", "run_by_run")},
    )
    with serial_blas():
        study = Study(analysis)
    announce(study)
    failed = list(study.failures)
    if given.dry_run:
        for plan in study.plans.values():
            print(*plan_lines(plan), sep="\n")
    elif study.plans:
        scratch = nullcontext(given.work_dir) if given.work_dir else tempfile.TemporaryDirectory()
        with scratch as work, serial_blas():
            failed += run_study(study, Path(work).absolute(), given.engine, plugin, arguments)
    if failed:
        log.error("%d of %d subjects failed: %s", len(failed), len(study.runs), listed(failed, 100))
    return int(bool(failed))


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, and return its exit status."""
    load_blas_serial()
    given = _parser().parse_args(sys.argv[1:] if arguments is None else arguments)
    return run_command("remlfit-bids", lambda: _run(given))
