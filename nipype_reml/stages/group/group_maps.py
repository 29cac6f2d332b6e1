"""Fit a group model to a stack of maps, and make the maps of its contrasts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.engine.glm.contrasts import Statistics
from nipype_reml.engine.group.estimates import Influence, estimate_group, joined
from nipype_reml.engine.stats.tails import Distribution
from nipype_reml.engine.threads import Workers
from nipype_reml.errors import InputError, counted, log
from nipype_reml.io.images.maps import Maps, p_map
from nipype_reml.io.images.space import Space
from nipype_reml.stages.group.permutations import Permutations, family_wise
from nipype_reml.stages.group.stack import Stack

_P_VALUES = ("p", "q", "pVoxelFWE", "pClusterFWE")


class GroupContrast(NamedTuple):
    """``rows`` are weights on the design's basis. ``test`` is "t", "F" or "pass"."""

    name: str
    rows: Floats
    test: str


@dataclass(frozen=True)
class ContrastMaps:
    """``values`` holds each map at ``voxels``, by the name of its statistic.

    ``dof`` is that of the voxels with the most: one number for t, and two for F.
    """

    space: Space
    voxels: Ints
    values: dict[str, Floats]
    dof: tuple[float, ...]

    def images(self, prefix: str = "") -> Iterator[tuple[str, Maps]]:
        """A header gives degrees of freedom only if they hold in every voxel."""
        has_one_dof = "dof" in self.values and not np.ptp(self.values["dof"])
        for stat, values in self.values.items():
            null = None
            if stat in ("t", "F") and has_one_dof:
                null = Distribution("Ttest" if stat == "t" else "Ftest", self.dof)
            if stat in _P_VALUES:
                yield stat, p_map(self.space, self.voxels, values, prefix + stat)
            else:
                volumes = [values].copy
                yield stat, Maps(self.space, self.voxels, 1, volumes, [prefix + stat], [null])


def _test_maps(statistics: Statistics, test: str) -> dict[str, Floats]:
    maps = {}
    if test != "F":
        maps = {"effect": statistics.effect[0], "variance": statistics.se[0] ** 2}
    if test == "t":
        maps |= {"t": statistics.t[0], "z": statistics.z[0], "p": statistics.p[0]}
    if test == "F":
        maps |= {"F": statistics.f, "z": statistics.f_z, "p": statistics.f_p}
    return maps


def _permuted(
    stack: Stack, contrast: GroupContrast, tested: Ints, permutations: Permutations
) -> dict[str, Floats]:
    """Family-wise p at the ``tested`` places of the stack. It is 1 where a subject has a gap."""
    is_complete = stack.is_complete[tested]
    reason = None
    if contrast.test == "F":
        reason = "it is an F test"
    elif stack.design.has_repeats:
        reason = "a subject has several estimates in it"
    elif not is_complete.any():
        reason = f"no {stack.space.unit} has all the subjects"
    if reason:
        log.warning("contrast %r is not permuted: %s", contrast.name, reason)
        return {}
    if not is_complete.all():
        gaps = counted(int(np.count_nonzero(~is_complete)), stack.space.unit)
        log.warning("the permutations leave out %s that some subjects lack", gaps)
    places = tested[is_complete]
    effects = stack.effects.columns(0, len(stack.voxels))[:, places]
    maps: dict[str, Floats] = {}
    for name, values in family_wise(
        effects, stack.design, contrast.rows[0], stack.space, stack.voxels[places], permutations
    ).items():
        maps[name] = np.ones(len(tested))
        maps[name][is_complete] = values
    return maps


def fit_stack(
    stack: Stack,
    contrasts: Sequence[GroupContrast],
    method: str,
    workers: Workers,
    permutations: Permutations | None = None,
) -> tuple[list[ContrastMaps], Influence]:
    """The maps of each contrast, at the voxels where it has a test; and each estimate's part."""
    from scipy.stats import false_discovery_control

    def fit_block(block: tuple[Floats, Floats]) -> tuple[Floats, Influence, list[Statistics]]:
        fit = estimate_group(stack.design, *block, method, with_influence=True)
        assert fit.influence
        model_maps = fit.spread(np.array([fit.n_subjects, fit.tau2, fit.i2]))
        return model_maps, fit.influence, [fit.test(contrast.rows) for contrast in contrasts]

    by_block = []
    tests_by_block = []
    influence = np.zeros((3, len(stack.design.matrix)))
    for model_maps, own_influence, tests in workers.map(fit_block, stack.blocks()):
        by_block.append(model_maps)
        tests_by_block.append(tests)
        influence += own_influence
    if not influence.any():
        raise InputError(f"no {stack.space.unit} is covered by enough subjects to fit the design")
    n_subjects, tau2, i2 = np.hstack(by_block)
    shared = {"nSubjects": n_subjects} | ({"tau2": tau2, "I2": i2} if method == "mixed" else {})

    space = replace(stack.space, history="", tr=0.0, slice_times=[])
    results = []
    for contrast, parts in zip(contrasts, zip(*tests_by_block, strict=True), strict=True):
        statistics = joined(list(parts))
        numerator, dof = statistics.dof
        tested = np.flatnonzero((dof > 0) & statistics.se.any(axis=0))
        everywhere = _test_maps(statistics, contrast.test) | shared
        if method != "fixed":
            everywhere["dof"] = dof
        values = {stat: own[tested] for stat, own in everywhere.items()}
        if contrast.test != "pass" and len(tested):
            values["q"] = false_discovery_control(statistics.f_p[tested])
            if permutations:
                values |= _permuted(stack, contrast, tested, permutations)
        values = {stat: own.astype(np.float32) for stat, own in values.items()}
        most = float(dof.max())
        dofs = (numerator, most) if contrast.test == "F" else (most,)
        results.append(ContrastMaps(space, stack.voxels[tested], values, dofs))
    return results, Influence(*influence)
