"""A design as a table with a header, as pandas, nilearn and R write it."""

import csv
import io
from typing import BinaryIO

import numpy as np

from nipype_reml.engine.glm.design import BASELINE_NAME, Design, Stimulus
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.errors import InputError, listed
from nipype_reml.io.text.decoding import number
from nipype_reml.io.text.oned import matrix_lines
from nipype_reml.io.text.tables import parse_table

_INDEX_NAMES = {"", "unnamed: 0", "frame_times"}


def parse_design_table(text: str) -> Design:
    """Parse one uncensored run. Each column that is not a known baseline term is a stimulus."""
    table = parse_table(text, has_header=True)
    if all(number(name.replace(",", ".")) is not None for name in table.names):
        raise InputError(
            "it has neither a <matrix> header nor column names. "
            "For a plain matrix of numbers, use -matim"
        )
    if not table.rows:
        raise InputError("it has no rows below its column names")
    first_column = 1 if table.names[0].lower() in _INDEX_NAMES else 0
    columns = list(range(first_column, table.width))
    names = [table.names[column] for column in columns]
    if not names:
        raise InputError("column 1 has no name")
    if "" in names:
        raise InputError(f"column {columns[names.index('')] + 1} has no name")
    repeated = sorted({name for name in names if names.count(name) > 1})
    if repeated:
        raise InputError(f"more than one column is named {listed(repeated)}")
    stimuli = [
        Stimulus(name, column, column)
        for column, name in enumerate(names)
        if not BASELINE_NAME.fullmatch(name)
    ]
    matrix = table.numbers(columns)
    return Design(matrix, Timeline.unbroken(len(matrix)), tuple(names), tuple(stimuli))


def write_design_table(file: BinaryIO, design: Design) -> None:
    """Write a TSV file with one row for each volume. A censored volume's row is ``n/a``."""
    n_columns = design.matrix.shape[1]
    header = io.StringIO()
    writer = csv.writer(header, delimiter="\t", lineterminator="\n")
    writer.writerow(design.name_of(column) for column in range(n_columns))
    file.write(header.getvalue().encode())
    lines = matrix_lines(design.matrix, repr, "\t")
    censored_line = "\t".join(["n/a"] * n_columns) + "\n"
    for is_kept in np.isin(np.arange(design.timeline.n_volumes), design.timeline.kept):
        file.write((next(lines) if is_kept else censored_line).encode())
