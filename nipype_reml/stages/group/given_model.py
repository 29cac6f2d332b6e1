"""GroupFit's design and contrast as they are given: as values, tables, FEAT's files or tuples."""

import os
from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple

from nipype_reml.design.contrasts import is_tuple_contrast, parse_contrasts
from nipype_reml.engine.arguments.tables import Labelled
from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.group.api import design_table, group_weights
from nipype_reml.errors import InputError, about, counted, listed
from nipype_reml.io.text.decoding import read_text
from nipype_reml.io.text.tables import parse_table
from nipype_reml.io.text.vest import design_of, is_vest, parse_vest, read_f_tests, read_t_contrasts
from nipype_reml.stages.definition.stage import PathLike


class GivenContrast(NamedTuple):
    """A contrast's ``weights``, rows × columns. ``test`` is "t" or "F"."""

    name: str
    weights: Floats
    test: str


def given_design(regressors: Any, file: PathLike | None, n_subjects: int) -> Labelled:
    """The design. The columns of FEAT's ``design.mat`` are named EV1, EV2 and so on."""
    if file is None:
        return design_table(regressors, n_subjects)
    if regressors is not None:
        raise InputError("give the design matrix as regressors or as design_file, not both")
    text = read_text(os.fspath(file))
    with about(file):
        if is_vest(text):
            design = design_of(parse_vest(text))
            names, values = design.labels, design.matrix
        else:
            table = parse_table(text, has_header=True)
            names, values = table.names, table.numbers()
        return design_table(dict(zip(names, values.T, strict=True)), n_subjects)


def implied_files(inputs: Mapping[str, Any]) -> tuple[str, ...]:
    """The ``.con`` file that ``contrast`` names, if it names one."""
    contrast = inputs.get("contrast")
    if isinstance(contrast, str | os.PathLike) and os.fspath(contrast).endswith(".con"):
        return (os.fspath(contrast),)
    return ()


def _from_feat(choice: Any, tcon: PathLike, fcon: PathLike | None, n_columns: int) -> GivenContrast:
    """The contrast in FEAT's files that ``choice`` names or numbers."""
    t_glts = read_t_contrasts(os.fspath(tcon), n_columns)
    contrasts = [GivenContrast(*glt, "t") for glt in t_glts]
    if fcon:
        contrasts += [GivenContrast(*glt, "F") for glt in read_f_tests(os.fspath(fcon), t_glts)]

    chosen = []
    if choice is None:
        chosen = contrasts
    elif isinstance(choice, Integral) and 1 <= int(choice) <= len(t_glts):
        chosen = [contrasts[int(choice) - 1]]
    elif isinstance(choice, str):
        chosen = [contrast for contrast in contrasts if contrast.name == choice]
    if len(chosen) != 1:
        names = listed([repr(contrast.name) for contrast in contrasts], 20)
        raise InputError(
            f"{tcon} has {counted(len(t_glts), 't contrast')}, and GroupFit tests one. Give that "
            f"file as tcon, and set contrast to a number from 1, or to one of the names {names}"
        )
    return chosen[0]


def _from_tuple(value: Any, table: Labelled) -> GivenContrast:
    contrasts = parse_contrasts(value, table.names)
    if len(contrasts) > 1:
        raise InputError(
            f"contrast lists {len(contrasts)} of Nipype's tuples, and GroupFit tests one. "
            "Run it once for each contrast, for example in a MapNode"
        )
    (contrast,) = contrasts
    return GivenContrast(contrast.name, contrast.weights_on(table.names), contrast.test)


def given_contrast(
    contrast: Any, tcon: PathLike | None, fcon: PathLike | None, table: Labelled
) -> GivenContrast:
    """The one contrast to test, on the columns of the design ``table``."""
    n_columns = table.values.shape[1]
    if not tcon and implied_files({"contrast": contrast}):
        contrast, tcon = None, contrast
    if tcon:
        return _from_feat(contrast, tcon, fcon, n_columns)
    if fcon:
        raise InputError("fcon needs tcon, because its F tests are made of the t contrasts in tcon")
    is_list = isinstance(contrast, list | tuple)
    if is_list and any(map(is_tuple_contrast, [contrast, *contrast])):
        return _from_tuple(contrast, table)
    weights = group_weights(contrast, table.names, n_columns)
    name = "mean" if contrast is None else str(contrast)
    return GivenContrast(name, weights, "t" if len(weights) == 1 else "F")
