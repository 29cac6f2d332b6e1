"""DesignLoad: a matrix file or table, with added baseline columns, as a checked design."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nipype_reml import limits
from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.glm.basis import spans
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
from nipype_reml.io.text.vest import design_of, is_vest, parse_vest
from nipype_reml.io.text.xmat import command_of, is_xmat, parse_xmat
from nipype_reml.options.fit import Options, options_for
from nipype_reml.stages.data.bold import open_bold
from nipype_reml.stages.definition.stage import PathLike, Stage, Written, output_folder

_DESIGN_OPTIONS = ("matrix", "matim", "polort")  # the first one that is given is used
_OPTIONS = (*_DESIGN_OPTIONS, "addbase", "slibase", "slibase_sm", "nodmbase", "goforit", "bold")
# RetroTS labels each column with its slice: s0.…, s1.… This captures the slice of the second.
_SECOND_COLUMN_SLICE = re.compile(r"ColumnLabels\s*=\s*[\"']\s*s0\.[^;]*;\s*s([01])\.")


def _unread(inputs: Mapping[str, Any]) -> tuple[str, ...]:
    """The inputs that go unread: ``bold``, unless the design needs its volumes or slices."""
    has_design_file = inputs.get("matrix") or inputs.get("matim")
    has_slice_columns = inputs.get("slibase") or inputs.get("slibase_sm")
    if has_design_file and not has_slice_columns:
        return ("bold",)
    return ()


def read_matrix(path: str) -> tuple[Design, list[Glt]]:
    """Read the design and the GLTs of an ``.xmat.1D`` file; or FSL's design, or a named table."""
    text = read_text(path)
    with about(path):
        glts: list[Glt] = []
        if is_xmat(text):
            design, glts = parse_xmat(text)
        elif is_vest(text):
            design = design_of(parse_vest(text))
        else:
            design = parse_design_table(text)
        stimulus_names = [stimulus.name for stimulus in design.stimuli]
        glt_labels = [glt.label for glt in glts]
        for label in (*design.labels, *stimulus_names, *glt_labels):
            require_label(label)
    return design, glts


class MatrixFile(NamedTuple):
    """A matrix file's kind, and the command that made it if its header records one."""

    command: str = ""
    is_table: bool = False
    is_fsl: bool = False


def matrix_file(path: str | None) -> MatrixFile:
    """Describe a file that `read_matrix` can read. With no ``path``, the fields are empty."""
    if not path:
        return MatrixFile()
    text = read_text(path)
    if is_xmat(text):
        with about(path):
            return MatrixFile(command_of(text))
    return MatrixFile(is_table=not is_vest(text), is_fsl=is_vest(text))


def _unlabelled_design(name: str) -> Design:
    """The design of -matim: plain numbers, for one run with no censoring."""
    matrix = read_1d(parse_source(name))
    with about(name):
        return Design(matrix, Timeline.unbroken(len(matrix)))


def _polynomial_design(polort: int | None, n_volumes: int) -> Design:
    """The design of -polort: Legendre polynomials of order 0 to ``polort``."""
    order = polort or 0
    if not 0 <= order <= limits.POLORT:
        raise InputError(f"-polort must lie between 0 and {limits.POLORT}, not {order}")
    if polort is None:
        log.warning("no design matrix is given, so the model is only a constant")
    matrix = np.polynomial.legendre.legvander(np.linspace(-1, 1, n_volumes), order)
    return Design(matrix, Timeline.unbroken(n_volumes))


def with_polynomials(design: Design, order: int) -> Design:
    """The design of one run, followed by the polynomials up to ``order`` that it does not span."""
    polynomials = _polynomial_design(order, design.timeline.n_volumes).matrix
    for degree, column in enumerate(polynomials.T):
        if not spans(design.matrix, column):
            design = replace(
                design,
                matrix=np.column_stack([design.matrix, column]),
                labels=(*design.labels, f"polort#{degree}" if degree else "constant"),
                n_added=design.n_added + 1,
            )
    return design


def _read_baseline(source: Source, timeline: Timeline, demean: bool, flag: str) -> Floats:
    """Baseline columns, as kept volumes × columns. The file may include the censored volumes."""
    columns = read_1d(source)
    if len(columns) == timeline.n_volumes:
        columns = columns[timeline.kept]
    elif len(columns) != timeline.n_rows:
        raise InputError(
            f"{flag} {source} has {counted(len(columns), 'row')}, but the design has "
            f"{timeline.n_volumes} volumes, of which {timeline.n_rows} are not censored"
        )
    if not demean:
        return columns
    # A constant column must become exactly zero, and not rounding error.
    varies = (columns != columns[0]).any(axis=0)
    return (columns - columns.mean(axis=0)) * varies


def _require_labelled_order(source: Source, flag: str) -> None:
    """Refuse a file whose column labels show that it is meant for the other slice option."""
    if source.inline or source.columns:
        return
    match = _SECOND_COLUMN_SLICE.search(read_text(source.name))
    if match is None:
        return
    suited_flag = "-slibase" if match[1] == "1" else "-slibase_sm"
    if suited_flag != flag:
        raise InputError(
            f"{flag} {source}: its column labels show that the columns are ordered for "
            f"{suited_flag}. Use that option instead"
        )


def _slice_columns(options: Options, timeline: Timeline, bold: Dataset) -> Floats:
    """The columns of -slibase and -slibase_sm, as slices × kept volumes × columns."""
    n_slices = bold.space.shape[2]
    blocks = []
    for flag, names in (("-slibase", options.slibase), ("-slibase_sm", options.slibase_sm)):
        for source in parse_sources(names):
            columns = _read_baseline(source, timeline, not options.nodmbase, flag)
            n_rows, n_columns = columns.shape
            if n_columns % n_slices:
                raise InputError(
                    f"{flag} {source} has {counted(n_columns, 'column')}, which is not a "
                    f"multiple of the {n_slices} slices of {bold.name}"
                )
            if 1 < n_slices < n_columns:  # otherwise the two orders are the same
                _require_labelled_order(source, flag)
            if flag == "-slibase":
                blocks.append(columns.reshape(n_rows, -1, n_slices).transpose(2, 0, 1))
            else:
                blocks.append(columns.reshape(n_rows, n_slices, -1).transpose(1, 0, 2))
    return np.concatenate(blocks, axis=2)


def _addbase_labels(source: Source, n_columns: int) -> list[str]:
    """Label added columns as AFNI does: by the file's name with its selectors, and an index."""
    if source.inline:
        name = "addbase"
    else:
        name = str(replace(source, name=os.path.basename(source.name)))
        # A header separates its labels with ~.
        name = "".join(char if char.isprintable() and char != "~" else "*" for char in name)
    if n_columns > 1:
        return [f"{name}[{index}]" for index in range(n_columns)]
    return [name]


def _with_added_columns(design: Design, options: Options, bold: Dataset | None) -> Design:
    """The design, followed by the columns of -addbase and then by those of each slice."""
    labels = list(design.labels)
    added = []
    for source in parse_sources(options.addbase):
        columns = _read_baseline(source, design.timeline, not options.nodmbase, "-addbase")
        added.append(columns)
        labels += _addbase_labels(source, columns.shape[1])
    slice_columns = None
    if options.slibase or options.slibase_sm:
        assert bold is not None
        slice_columns = _slice_columns(options, design.timeline, bold)
        labels += [f"slibase#{index + 1}" for index in range(slice_columns.shape[2])]
    return replace(
        design,
        matrix=np.hstack([design.matrix, *added]),
        labels=tuple(labels) if design.labels else (),
        n_added=design.n_added + sum(columns.shape[1] for columns in added),
        slice_columns=slice_columns,
    )


def build_design(options: Options, bold: Dataset | None) -> tuple[Design, list[Glt]]:
    """Build the design that the options describe, and check it.

    Parameters
    ----------
    options : Options
        The design comes from ``matrix``, else from ``matim``, else from ``polort``. Beside a
        table or FSL's design, ``polort`` adds columns. FSL's design always gets a constant.
    bold : Dataset or None
        Only its header is used. It may be None if a file gives the design, and there are no
        columns for each slice.

    Returns
    -------
    design : Design
        With the added baseline columns.
    glts : list of Glt
        The GLTs of the matrix file.
    """
    file = matrix_file(options.matrix)
    polort = (options.polort or 0) if file.is_fsl else options.polort
    adds_polynomials = file.is_table or file.is_fsl
    competing = ("matrix", "matim") if adds_polynomials else _DESIGN_OPTIONS
    design_options = list(options.given(competing))
    if len(design_options) > 1:
        used, *ignored = design_options
        log.warning("-%s gives the design, so -%s has no effect", used, " and -".join(ignored))
    glts: list[Glt] = []
    if options.matrix:
        design, glts = read_matrix(options.matrix)
        if adds_polynomials and polort is not None:
            design = with_polynomials(design, polort)
        design_name = options.matrix
    elif options.matim:
        design = _unlabelled_design(options.matim)
        design_name = options.matim
    else:
        assert bold is not None
        design = _polynomial_design(options.polort, len(bold))
        design_name = f"the design for {bold.name}"
    design = _with_added_columns(design, options, bold)
    with about(design_name):
        check_design(design, options.goforit)
    return design, glts


def design_load(*, out_dir: PathLike = ".", **keywords: Any) -> Written:
    """Read a design, add baseline columns to it, and check it."""
    options = options_for(STAGE.name, _OPTIONS, keywords)
    with output_folder(out_dir) as folder:
        bold = None if "bold" in _unread(keywords) else open_bold(options)
        design, glts = build_design(options, bold)
        folder.archive("design", write_design, design)
        folder.archive("matrix_glts", write_glts, glts, design, matrix_file(options.matrix).command)
    return folder.written


_DESCRIPTION = """
Read a design matrix, add baseline regressors to it, and check it.

The design comes from ``matrix``, or else from ``matim``, or else from ``polort``. If ``matrix`` is
a table or FSL's ``design.mat``, ``polort`` adds drift regressors to it, and FSL's design always
gets a constant. All-zero and collinear columns are refused unless ``goforit`` is set. ``bold`` is
needed only if the design depends on the number of volumes or slices, and its values are not read.
See docs/files.md.
"""

_EXAMPLE = """
>>> from nipype_reml.{package} import DesignLoad
>>> from nipype_reml.simulate import simulate_example
>>> files = simulate_example(shape=(6, 6, 4)).write("example")
>>> outputs = run(DesignLoad(matrix=files["matrix"]))
>>> Path(outputs.design).name, Path(outputs.matrix_glts).name
('design.npz', 'matrix_glts.npz')
"""

STAGE = Stage(
    "DesignLoad",
    design_load,
    _OPTIONS,
    outputs={
        "design": ("The checked design matrix, as an `.npz` file for the later stages."),
        "matrix_glts": ("The contrasts (GLTs) that the matrix file defines, for `GLTStats`."),
    },
    unread=_unread,
    description=_DESCRIPTION,
    example=_EXAMPLE,
)
