"""Write a fit's products under the names and in the formats that the user asked for."""

import time
from collections.abc import Mapping
from dataclasses import replace

from nipype_reml import __version__
from nipype_reml.io.atomic import Transaction
from nipype_reml.io.images.maps import Maps
from nipype_reml.io.images.writing import write_maps
from nipype_reml.io.stored.fits import MappedFit, write_fit
from nipype_reml.job.destinations import Destination
from nipype_reml.job.plan import Plan
from nipype_reml.stages.glt_stats import fdr_voxels
from nipype_reml.stages.products.bucket import bucket_maps
from nipype_reml.stages.products.fit_maps import beta_maps, var_maps


def deliver_maps(maps: Maps, plan: Plan, to: Destination, transaction: Transaction) -> None:
    """The header is the input's, with this command added to its history."""
    line = f"[nipype-reml {__version__}: {time.ctime()}] {plan.job.command}"
    # AFNI keeps a history on one line, with \n written out.
    printable = "".join(c if c.isprintable() else " " for c in line).replace("\\", "\\\\")
    history = "\\n".join(filter(None, [plan.space.history, printable]))
    write_maps(replace(maps, space=replace(plan.space, history=history)), to.target, transaction)


def deliver_fit(
    mapped: MappedFit, plan: Plan, wanted: Mapping[str, Destination], transaction: Transaction
) -> None:
    """Write those of the ``wanted`` products that follow from the fit alone."""
    options, glts = plan.job.options, [*plan.earlier_glts, *plan.added_glts]
    counted = fdr_voxels(mapped, plan.statmask)
    products = {
        "bucket": lambda: bucket_maps(mapped, glts, options, counted, True),
        "glt": lambda: bucket_maps(mapped, plan.added_glts, options, counted, False),
        "beta": lambda: beta_maps(mapped, options.nobout, len(options.dsort)),
        "var": lambda: var_maps(mapped),
    }
    if "savefit" in wanted:
        with transaction.open(wanted["savefit"].target.path) as file:
            write_fit(file, replace(mapped, glts=glts))
    for product, destination in wanted.items():
        if product in products:
            deliver_maps(products[product](), plan, destination, transaction)
