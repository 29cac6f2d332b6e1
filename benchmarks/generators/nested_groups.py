"""Null studies whose estimates are not independent: visits, drop-out, twins, sites and F rows.

Each situation takes a random generator and a function that draws standard normal maps, given how
many. It returns a `Study`.
"""

from typing import NamedTuple

import numpy as np

ROW_MIXING = np.array([[1, 0, 0], [0.8, 0.6, 0], [5, -5, 7]])  # of three independent sources


class Study(NamedTuple):
    effects: np.ndarray  # estimates × voxels, or estimates × rows × voxels
    variances: np.ndarray
    design: np.ndarray
    contrast: np.ndarray  # rows × columns. Its true value is zero
    subjects: np.ndarray | None = None
    blocks: np.ndarray | None = None


def with_first_level_noise(true, subjects, maps):
    """The effects and their variances, which differ between subjects and between their visits."""
    of_subject = maps(subjects.max() + 1)[subjects]
    variances = 0.5 * np.exp(0.5 * (of_subject + maps(len(true))))
    return true + np.sqrt(variances) * maps(len(true)), variances


def differences(n_levels):
    return np.eye(n_levels)[1:] - np.eye(n_levels)[:1]


def visits(n_subjects, tested, by_level=0.0, slopes=0.0):
    """Three visits in two arms, with a quarter of the subjects lost after each.

    They leave by chance or, with ``by_level``, from the highest. ``slopes`` is the standard
    deviation of the subjects' own changes. The design has a mean for each arm and visit.
    """
    contrasts = {
        "change": np.kron([[0.5, 0.5]], [[-1, 0, 1]]),
        "visit": np.kron([[0.5, 0.5]], differences(3)),
        "arm by visit": np.kron([[-1, 1]], differences(3)),
        "arms at baseline": np.kron([[-1, 1]], [[1, 0, 0]]),
    }

    def situation(rng, maps):
        severity = np.linspace(1.7, -1.7, n_subjects)[:, None]
        last = np.searchsorted([n_subjects / 4, n_subjects / 2], np.arange(n_subjects), "right")
        subjects, visit = np.nonzero(np.arange(3) <= last[:, None])
        levels = by_level * severity + np.sqrt(1 - by_level**2) * maps(n_subjects)
        true = levels[subjects] + slopes * maps(n_subjects)[subjects] * visit[:, None]
        true += 0.5 * maps(len(visit))
        design = np.eye(6)[3 * (subjects % 2) + visit]
        data = with_first_level_noise(true, subjects, maps)
        return Study(*data, design, contrasts[tested], subjects)

    return situation


def blocked(sizes, shared, n_arms, is_between):
    """One visit. A block holds the share ``shared`` of the true variance."""

    def situation(rng, maps):
        blocks = np.repeat(np.arange(len(sizes)), sizes)
        subjects = np.arange(len(blocks))
        true = np.sqrt(shared) * maps(len(sizes))[blocks] + np.sqrt(1 - shared) * maps(len(blocks))
        design = np.eye(n_arms)[(blocks if is_between else subjects) % n_arms]
        data = with_first_level_noise(true, subjects, maps)
        return Study(*data, design, differences(n_arms), blocks=blocks)

    return situation


def visits_in_sites(tested):
    """As `visits`, for 60 subjects in 12 sites, which differ in their level and in their change."""

    def situation(rng, maps):
        study = visits(60, tested, by_level=0.5)(rng, maps)
        sites = study.subjects % 12
        visit = study.design.argmax(axis=1)[:, None] % 3
        effects = study.effects + 0.4 * maps(12)[sites] + 0.2 * maps(12)[sites] * visit
        return study._replace(effects=effects, blocks=sites)

    return situation


def rows_of_f(group_sizes, contrast, first_group_scale=1.0, family_size=1):
    """Three rows of a first-level F contrast, which are correlated and differ in scale."""

    def situation(rng, maps):
        groups = np.repeat(np.arange(len(group_sizes)), group_sizes)
        subjects = np.arange(len(groups))
        families = subjects // family_size
        scales = np.where(groups == 0, first_group_scale, 1)[:, None]
        noise = 0.5 * np.exp(0.7 * maps(len(groups)))
        errors = []
        for _ in ROW_MIXING:
            true = (maps(len(groups)) + maps(families.max() + 1)[families]) / np.sqrt(2)
            errors.append(scales * true + np.sqrt(noise) * maps(len(groups)))
        effects = np.einsum("rk,knv->nrv", ROW_MIXING, errors)
        variances = noise[:, None] * (ROW_MIXING**2).sum(axis=1)[:, None]
        design = np.eye(len(group_sizes))[groups]
        return Study(effects, variances, design, np.array(contrast, float), blocks=families)

    return situation
