"""From the runs' columns to one checked design matrix. The BIDS app and DesignBuild share this."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from nipype_reml.design.columns import NamedDesign, Terms, censor_unusable_runs, joined_design
from nipype_reml.design.contrasts import NamedContrast
from nipype_reml.design.drift import Drift
from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.glm.design import check_design
from nipype_reml.errors import InputError, muted


class BuiltDesign(NamedTuple):
    """A design matrix, and what became of the runs.

    ``terms`` has the columns of the runs that are in the design, and ``has_data`` says for each run
    that was given whether any of its volumes is fitted.
    """

    named: NamedDesign
    terms: Terms
    has_data: list[bool]

    @property
    def unsteady(self) -> list[int]:
        """The non-steady-state volumes, counted from 0 over the design's runs."""
        steady = np.concatenate([run.contents.steady for run in self.terms.runs])
        return np.flatnonzero(~steady).tolist()

    def estimable(
        self, contrasts: Sequence[NamedContrast]
    ) -> tuple[dict[str, Floats], dict[str, InputError]]:
        """By name: the weights of the contrasts that can be tested, and why the others cannot."""
        weights = {}
        refusals = {}
        for contrast in contrasts:
            try:
                weights[contrast.name] = self.named.weights(contrast)
            except InputError as reason:
                refusals[contrast.name] = reason
        return weights, refusals


def build_design(
    terms: Terms, drift: Drift, labels: Sequence[str], notes: list[str], drops_thin_runs: bool
) -> BuiltDesign:
    """Join the runs' columns, add their drift terms, and check the result.

    A run with too few degrees of freedom is censored. With ``drops_thin_runs`` it is left out of
    the design's volumes too, so that its image need not be read. Raises `NoRunLeft` if no run
    has enough degrees of freedom.
    """
    terms = censor_unusable_runs(terms, drift, labels, notes)
    has_data = [bool(run.contents.kept.any()) for run in terms.runs]
    if drops_thin_runs:
        terms = replace(terms, runs=list(compress(terms.runs, has_data)))
        labels = list(compress(labels, has_data))
    named = joined_design(terms, drift, labels, notes)
    with muted():  # DesignLoad gives the warnings
        check_design(named.design, force=True)
    return BuiltDesign(named, terms, has_data)


def each_condition(conditions: Collection[str]) -> list[NamedContrast]:
    """The default contrasts: each condition against the baseline."""
    return [NamedContrast(name, [{name: 1.0}]) for name in sorted(conditions)]
