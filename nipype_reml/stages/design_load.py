"""DesignLoad: a matrix file or table, with added baseline columns, as a checked design."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from nipype_reml import limits
from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.glm.contrasts import Glt
from nipype_reml.engine.glm.design import Design, check_design
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.errors import InputError, about, counted, log
from nipype_reml.io.images.attributes import require_label
from nipype_reml.io.images.dataset import Dataset
from nipype_reml.io.sources import Source, parse_source, parse_sources
from nipype_reml.io.stored.fits import write_design, write_glts
from nipype_reml.io.text.decoding import read_text
from nipype_reml.io.text.design_table import parse_design_table
from nipype_reml.io.text.oned import read_1d
from nipype_reml.io.text.xmat import is_xmat, parse_xmat
from nipype_reml.stages.data.bold import open_bold
from nipype_reml.stages.definition.options import Options, options_for
from nipype_reml.stages.definition.stage import PathLike, Stage, Written, output_folder

COLUMN_OPTIONS = ("matrix", "matim", "polort", "addbase", "slibase", "slibase_sm")
_OPTIONS = (*COLUMN_OPTIONS, "nodmbase", "goforit", "bold")


def _unread(inputs: Mapping[str, Any]) -> tuple[str, ...]:
    """The data matter only where the design depends on the number of volumes or slices."""
    sliced = inputs.get("slibase") or inputs.get("slibase_sm")
    return ("bold",) if (inputs.get("matrix") or inputs.get("matim")) and not sliced else ()


def read_matrix(path: str) -> tuple[Design, list[Glt]]:
    text = read_text(path)
    with about(path):
        design, glts = parse_xmat(text) if is_xmat(text) else (parse_design_table(text), [])
        for label in (*design.labels, *(s.name for s in design.stimuli), *(g.label for g in glts)):
            require_label(label)
    return design, glts


def _plain_design(options: Options, bold: Dataset | None) -> Design:
    if options.matim:
        matrix = read_1d(parse_source(options.matim))
        with about(options.matim):
            return Design(matrix, Timeline.unbroken(len(matrix)))
    assert bold is not None
    order = options.polort or 0
    if not 0 <= order <= limits.POLORT:
        raise InputError(f"-polort must lie between 0 and {limits.POLORT}, not {order}")
    if options.polort is None:
        log.warning("no design is given: fitting a constant")
    matrix = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(bold)), order)
    return Design(matrix, Timeline.unbroken(len(bold)))


def _baseline(source: Source, timeline: Timeline, demean: bool, flag: str) -> Floats:
    columns = read_1d(source)
    if len(columns) == timeline.n_volumes:
        columns = columns[timeline.kept]
    elif len(columns) != timeline.n_rows:
        raise InputError(
            f"{flag} {source} has {counted(len(columns), 'row')}, but the design has "
            f"{timeline.n_volumes} volumes, of which it keeps {timeline.n_rows}"
        )
    # A constant column must become exactly zero, and not rounding error.
    return (
        (columns - columns.mean(axis=0)) * (columns != columns[0]).any(axis=0)
        if demean
        else columns
    )


def _stated_order(source: Source) -> str | None:
    """The option that suits a file whose columns are labelled s0.…, as RetroTS labels them."""
    if source.inline or source.columns:
        return None
    labels = re.search(r"ColumnLabels\s*=\s*[\"']\s*s0\.[^;]*;\s*s([01])\.", read_text(source.name))
    return labels and ("-slibase_sm", "-slibase")[int(labels[1])]


def _slice_columns(options: Options, timeline: Timeline, bold: Dataset) -> Floats:
    n_slices, parts = bold.space.shape[2], []
    for flag, names in (("-slibase", options.slibase), ("-slibase_sm", options.slibase_sm)):
        for source in parse_sources(names):
            columns = _baseline(source, timeline, not options.nodmbase, flag)
            if columns.shape[1] % n_slices:
                raise InputError(
                    f"{flag} {source} has {counted(columns.shape[1], 'column')}, which is not a "
                    f"multiple of the {n_slices} slices of {bold.name}"
                )
            if (
                1 < n_slices < columns.shape[1]
                and (suited := _stated_order(source) or flag) != flag
            ):
                raise InputError(f"{flag} {source}: its column labels are in the order of {suited}")
            if flag == "-slibase":
                parts.append(columns.reshape(len(columns), -1, n_slices).transpose(2, 0, 1))
            else:
                parts.append(columns.reshape(len(columns), n_slices, -1).transpose(1, 0, 2))
    return np.concatenate(parts, axis=2)


def _label_of(source: Source) -> str:
    """The file's name with its selectors, as AFNI labels added columns."""
    name = str(replace(source, name=os.path.basename(source.name)))
    return "".join(c if c.isprintable() and c != "~" else "*" for c in name)


def _extended(design: Design, options: Options, bold: Dataset | None) -> Design:
    parts, labels, slice_columns = [design.matrix], list(design.labels), None
    for source in parse_sources(options.addbase):
        parts.append(_baseline(source, design.timeline, not options.nodmbase, "-addbase"))
        name = "addbase" if source.inline else _label_of(source)
        count = parts[-1].shape[1]
        labels += [f"{name}[{k}]" for k in range(count)] if count > 1 else [name]
    if options.slibase or options.slibase_sm:
        assert bold is not None
        slice_columns = _slice_columns(options, design.timeline, bold)
        labels += [f"slibase#{k + 1}" for k in range(slice_columns.shape[2])]
    return replace(
        design,
        matrix=np.hstack(parts),
        labels=tuple(labels) if design.labels else (),
        n_added=sum(part.shape[1] for part in parts[1:]),
        slice_columns=slice_columns,
    )


def build_design(options: Options, bold: Dataset | None) -> tuple[Design, list[Glt]]:
    """The design, and the GLTs of its matrix file. Only the header of ``bold`` is used."""
    given = list(options.given(("matrix", "matim", "polort")))
    if len(given) > 1:
        log.warning(
            "-%s gives the design, so -%s has no effect", given[0], " and -".join(given[1:])
        )
    if options.matrix:
        design, glts = read_matrix(options.matrix)
    else:
        design, glts = _plain_design(options, bold), []
    design = _extended(design, options, bold)
    with about(options.matrix or options.matim or f"the design for {bold and bold.name}"):
        check_design(design, options.goforit)
    return design, glts


def design_load(*, out_dir: PathLike = ".", **given: Any) -> Written:
    """Read a design, add baseline columns to it, and check it."""
    options = options_for(STAGE.name, _OPTIONS, given)
    with output_folder(out_dir) as folder:
        design, glts = build_design(options, None if _unread(given) else open_bold(options))
        folder.archive("design", write_design, design)
        folder.archive("matrix_glts", write_glts, glts, design)
    return folder.written


STAGE = Stage(
    "DesignLoad",
    design_load,
    _OPTIONS,
    outputs={"design": "the design", "matrix_glts": "the GLTs of the matrix file"},
    unread=_unread,
)
