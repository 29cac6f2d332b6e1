"""The ``remlfit`` command."""

import gc
import os
import sys
import time
from collections.abc import Sequence

from nipype_reml import __version__
from nipype_reml.cli.console import run_command, set_verbosity
from nipype_reml.engine.threads import load_blas_serial, serial_blas
from nipype_reml.errors import SUMMARY, collected_warnings, log
from nipype_reml.io.progress import progress_bar


def _run(arguments: Sequence[str]) -> int:
    started = time.perf_counter()
    # This works only before NumPy loads, so the other imports come after it.
    load_blas_serial()
    from nipype_reml.cli.summary import summary
    from nipype_reml.io.atomic import Transaction
    from nipype_reml.job.arguments import parse_arguments
    from nipype_reml.job.direct import run_directly
    from nipype_reml.job.plan import plan_job

    job = parse_arguments(arguments or ["-help"], os.environ)
    if job.help or job.version:
        from nipype_reml.cli.usage import help_text

        print(help_text() if job.help else f"remlfit {__version__}")
        return 0
    set_verbosity(job.verbosity)
    if job.report:
        from nipype_reml.report.remlfit_report import (
            job_report,
            report_bytes,
            require_figures,
            warn_of_memory,
        )

        require_figures()
    with serial_blas(), Transaction() as transaction, collected_warnings() as warnings:
        plan = plan_job(job)
        if job.report:
            warn_of_memory("-maxmem is", job.options.maxmem, report_bytes(plan.design, plan.space))
        for glt in plan.added_glts:
            log.info("GLT %s has the weights\n%s", glt.label, glt.weights)
        if job.work:
            from nipype_reml.workflows.cached import run_cached

            fits = run_cached(plan, transaction)
        else:
            with progress_bar(job.verbosity > 0) as progress:
                fits = run_directly(plan, progress, transaction)
        for destination in plan.destinations:
            if destination.product == "report":
                page = job_report(plan, fits[destination.variant], warnings)
                transaction.write(destination.target.path, page)
    first_fit = next(iter(fits.values()))
    for line in summary(plan, first_fit, time.perf_counter() - started):
        if line not in warnings:  # with -work, a stage may have said it
            log.log(SUMMARY, "%s", line)
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, and return its exit status."""
    words = sys.argv[1:] if arguments is None else arguments
    return run_command("remlfit", lambda: _run(words))


def entry_point() -> int:
    """Run `main` in a process of its own, with the garbage collector held back.

    Arrays are freed by reference counting, so the cycle collector would only walk the imported
    modules: often while they load, and again at exit.
    """
    gc.set_threshold(200_000)
    try:
        return main()
    finally:
        gc.freeze()
