"""A contrast of a group model, and its statistics in a block of voxels or regions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.group.design import GroupDesign
from nipype_reml.engine.group.effect_sizes import effect_size_for
from nipype_reml.engine.group.estimates import GroupEstimates
from nipype_reml.engine.group.methods import METHODS
from nipype_reml.engine.stats.fdr import plain_q_values
from nipype_reml.options.study import TAILS


class GroupContrast(NamedTuple):
    """A contrast of a group model.

    ``rows`` (rows × rank) are its weights on the design's orthonormal basis. ``test`` is "t", "F",
    or "pass" for an estimate with no test. ``tail`` is 1 or −1 if a t test is one-sided, and else
    0. ``effect_size`` names its standardised effect. ``is_skewed`` says that it tests a mean, and
    that the subjects' effects were found to be skewed.
    """

    name: str
    rows: Floats
    test: str
    tail: int
    effect_size: str
    is_skewed: bool = False

    @classmethod
    def from_weights(
        cls, name: str, weights: Floats, test: str, design: GroupDesign, tail: str
    ) -> "GroupContrast":
        """From ``weights`` on the design's columns. Raises `InputError` unless it is estimable."""
        rows = design.in_basis(weights)
        if design.n_outcomes > 1:
            test = "F"
        sign = TAILS[tail] if test == "t" else 0
        return cls(name, rows, test, sign, effect_size_for(design, weights, test))


def maps_of_block(fit: GroupEstimates, contrast: GroupContrast, method: str) -> dict[str, Floats]:
    """Each statistic of a contrast in one block of voxels, as an array of shape (voxels,).

    ``dof`` is zero where there is no test. ``q`` holds the p from which the FDR is computed, since
    that needs all the blocks.
    """
    statistics = fit.test(contrast.rows, each_row=False)
    if contrast.is_skewed:
        statistics = statistics.by_students_t()
    maps = {}
    if contrast.test != "F":
        maps = {"effect": statistics.effect[0], "variance": statistics.se[0] ** 2}
    if contrast.test == "t":
        maps |= {"t": statistics.t[0], "z": statistics.z[0], "p": statistics.p[0]}
    if contrast.test == "F":
        maps |= {"F": statistics.f, "z": statistics.f_z, "p": statistics.f_p}
    maps["nSubjects"] = fit.by_outcome(fit.n_subjects)[0]
    if METHODS[method].has_tau2 and fit.design.n_outcomes == 1:
        maps |= {"tau2": fit.spread(fit.components.sum(axis=0)), "I2": fit.spread(fit.i2)}
        for level, variance in zip(fit.design.levels, fit.components[1:], strict=True):
            maps[f"tau2{level.capitalize()}"] = fit.spread(variance)
    maps = {stat: values.astype(np.float32) for stat, values in maps.items()}
    is_joint_test = len(statistics.se) == 0
    has_test = statistics.f > 0 if is_joint_test else statistics.se[0] > 0
    maps["dof"] = np.where(has_test, statistics.dof[1], 0)
    if contrast.tail:
        is_in_tail = contrast.tail * statistics.t[0] > 0
        half_p = statistics.f_p / 2  # the p of F is the two-sided p of t
        maps["q"] = np.where(is_in_tail, half_p, 1 - half_p)
    elif contrast.test != "pass":
        maps["q"] = statistics.f_p
    return maps


def shared_q_values(family: Sequence[Floats]) -> list[Floats]:
    """Benjamini and Hochberg's q over several arrays of p together, such as two hemispheres'."""
    ends = np.cumsum([len(p) for p in family])
    return np.split(plain_q_values(np.concatenate(family)), ends[:-1])
