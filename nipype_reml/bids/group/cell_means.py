"""The default group design: a mean for each group, and centred covariates, with their tests."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from nipype_reml.bids.group.columns import SubjectColumn
from nipype_reml.bids.group.estimates import MOST_PAIRED_LEVELS
from nipype_reml.design.columns import INTERCEPT
from nipype_reml.engine.arguments.expressions import Weights
from nipype_reml.engine.arrays import Floats
from nipype_reml.io.labels import in_order, value_labels
from nipype_reml.io.text.decoding import number

_LONGEST_DESCRIPTION = 30  # characters of a level's description that still fit in a heading


def _indicator(values: Sequence[str], level: str) -> Floats:
    return (np.array(values) == level).astype(float)


def _minus(later: Weights, earlier: Weights) -> Weights:
    """The difference of two rows of weights that share no column."""
    return later | {column: -weight for column, weight in earlier.items()}


def _describe_level(level: str, descriptions: Mapping[str, str]) -> str:
    description = descriptions.get(level, "")
    if 0 < len(description) <= _LONGEST_DESCRIPTION:
        return f"{level} ({description})"
    return level


class CellMeansDesign:
    """Builds a group design: its ``columns`` (estimates,), its ``contrasts``, and their headings.

    Contrasts and headings are keyed by the suffix that they add to the first-level contrast's name.
    ``subjects`` has the subject of each estimate.
    """

    def __init__(self, subjects: Sequence[str]) -> None:
        counts = Counter(subjects)
        self._row_weights = [1 / counts[subject] for subject in subjects]
        self.columns: dict[str, Floats] = {}
        self.contrasts: dict[str, list[Weights]] = {}
        self.headings: dict[str, str] = {}

    def _centred(self, values: Floats) -> Floats:
        """Subtract the mean, in which each subject counts once however many estimates they have."""
        return values - np.average(values, weights=self._row_weights)

    def _compare_levels(
        self, name: str, weights: Mapping[str, Weights], descriptions: Mapping[str, str]
    ) -> None:
        """Add t tests of each pair of a factor's levels, if they are few, and an F test of all.

        ``weights`` expresses each level in the design's columns. Two levels need no F test.
        """
        first, *others = weights
        labels = value_labels(weights)
        if len(weights) <= MOST_PAIRED_LEVELS:
            for earlier, later in combinations(weights, 2):
                suffix = f"{name} {labels[later]} vs {labels[earlier]}"
                self.contrasts[suffix] = [_minus(weights[later], weights[earlier])]
                self.headings[suffix] = (
                    f"{name} {_describe_level(later, descriptions)} minus "
                    f"{_describe_level(earlier, descriptions)}"
                )
        if len(others) > 1:
            self.contrasts[name] = [_minus(weights[level], weights[first]) for level in others]
            self.headings[name] = f"any difference by {name}"

    def add_means(self, name: str, values: Sequence[str], descriptions: Mapping[str, str]) -> None:
        """Add an indicator column for each group, and tests of their mean and differences."""
        levels = in_order(set(values))
        is_one_group = len(levels) == 1
        mean_weights = {}
        level_weights = {}
        for level in levels:
            column = INTERCEPT if is_one_group else f"{name}.{level}"
            self.columns[column] = _indicator(values, level)
            mean_weights[column] = 1 / len(levels)
            level_weights[level] = {column: 1.0}
        self.contrasts[""] = [mean_weights]
        self.headings[""] = "the mean" if is_one_group else "the mean of the groups' means"
        self._compare_levels(name, level_weights, descriptions)

    def add_covariate(
        self, name: str, values: Sequence[str], column: SubjectColumn, is_tested: bool
    ) -> None:
        """Add a centred covariate or factor, and any tests. A constant one adds nothing.

        Because of the centring, each group's mean is estimated at the mean of the covariate.
        """
        reference, *others = in_order(set(values))
        if not others:
            return
        if not column.is_factor:
            numbers = np.array([number(value) for value in values], float)
            self.columns[name] = self._centred(numbers)
            if is_tested:
                self.contrasts[name] = [{name: 1.0}]
                self.headings[name] = f"the slope of {name}"
            return
        level_weights: dict[str, Weights] = {reference: {}}
        for level in others:
            self.columns[f"{name}.{level}"] = self._centred(_indicator(values, level))
            level_weights[level] = {f"{name}.{level}": 1.0}
        if is_tested:
            self._compare_levels(name, level_weights, column.descriptions)
