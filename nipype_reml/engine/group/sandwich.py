"""Tests for a least-squares fit in which a subject has several estimates.

Those are correlated, by an amount that the maps do not hold. So the covariance of a contrast C is
taken from the spread between subjects, with the bias correction CR2 of Bell and McCaffrey:

    V = Σᵢ (Gᵢ′eᵢ)(Gᵢ′eᵢ)′        Gᵢ = (I − ZᵢMZᵢ′)^(−1/2) ZᵢMC′        M = (Z′Z)⁻¹

where Zᵢ and eᵢ are subject i's rows and residuals, weighted so that every subject counts alike. V
is taken as a Wishart matrix, with the degrees of freedom that match its variance (Tipton and
Pustejovsky's approximate Hotelling test). In balanced designs this is exactly the paired t test, or
Hotelling's T².
"""

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints, groups
from nipype_reml.engine.group.design import GroupDesign


def _inverse_root(matrices: Floats) -> Floats:
    """Of symmetric matrices whose eigenvalues are at most about 1. Zero ones stay zero."""
    values, vectors = np.linalg.eigh(matrices)
    scales = np.where(values > 1e-9, values, np.inf) ** -0.5
    return (vectors * scales[..., None, :]) @ vectors.mT


def _rows_by_subject(subjects: Ints) -> Ints:
    """Subjects × their most estimates. One past the last row fills the gaps."""
    by_subject = groups(subjects)
    table = np.full((len(by_subject), max(map(len, by_subject))), len(subjects))
    for row, own in zip(table, by_subject, strict=True):
        row[: len(own)] = own
    return table


def _wishart_dof(loadings: Floats, rows: Floats) -> Floats:
    """q(q + 1) over the summed variances of the entries of V, if V has the mean I.

    ``loadings`` are the Gᵢ and ``rows`` the Zᵢ, with Z′Z = I. Gᵢ′eᵢ and Gⱼ′eⱼ have the covariance
    Bᵢⱼ = δᵢⱼGᵢ′Gᵢ − Uᵢ′Uⱼ, with Uᵢ = Zᵢ′Gᵢ, and the variances add up to Σ tr(Bᵢⱼ²) + (tr Bᵢⱼ)².
    """

    def total_over_subjects(blocks: Floats) -> Floats:
        traces = np.einsum("vist,vits->v", blocks, blocks)
        return traces + (np.einsum("viss->vi", blocks) ** 2).sum(axis=1)

    overlaps = rows.mT @ loadings
    pairs = np.einsum("vias,vibt->vasbt", overlaps, overlaps, optimize=True)
    total = np.einsum("vasbt,vatbs->v", pairs, pairs) + np.einsum("vasbt,vasbt->v", pairs, pairs)
    own = overlaps.mT @ overlaps
    total += total_over_subjects(loadings.mT @ loadings - own) - total_over_subjects(own)
    n_rows = loadings.shape[-1]
    return n_rows * (n_rows + 1) / np.maximum(total, 1e-300)


class Sandwich:
    """``residuals`` and ``covered`` are voxels × estimates."""

    def __init__(self, design: GroupDesign, residuals: Floats, covered: Bools) -> None:
        slots = _rows_by_subject(design.subjects)
        patterns, self._pattern_of = np.unique(covered, axis=0, return_inverse=True)
        weights = design.equal_weights(patterns)
        self._root = _inverse_root(design.gram(weights).T)
        orthonormal = (np.sqrt(weights)[:, :, None] * design.basis) @ self._root
        self._rows = np.pad(orthonormal, [(0, 0), (0, 1), (0, 0)])[:, slots]
        self._left_over = np.eye(slots.shape[1]) - self._rows @ self._rows.mT
        self._adjusted_rows = _inverse_root(self._left_over) @ self._rows
        weighted = residuals * np.sqrt(weights)[self._pattern_of]
        self._residuals = np.pad(weighted, [(0, 0), (0, 1)])[:, slots]

    def covariance(self, contrast: Floats) -> tuple[Floats, Floats]:
        """For q independent rows: the covariance that makes Wald's statistic an F, and its dof.

        Both are zero where the subjects cannot give a test, as when one alone decides a row.
        """
        n_rows = len(contrast)
        triangle = np.linalg.qr(self._root @ contrast.T).R
        unit_contrast = self._root @ contrast.T @ np.linalg.inv(triangle)
        loadings = self._adjusted_rows @ unit_contrast[:, None]
        expected = (loadings.mT @ self._left_over @ loadings).sum(axis=1)
        is_unbiased = np.abs(expected - np.eye(n_rows)).max(axis=(1, 2)) < 1e-6
        wishart_dof = _wishart_dof(loadings, self._rows)
        dof = (wishart_dof - n_rows + 1).round(6)
        dof = np.where(is_unbiased & (dof >= 1), dof, 0)
        inflation = np.where(dof > 0, wishart_dof / dof.clip(min=1), 0)

        loadings = (loadings @ triangle[:, None])[self._pattern_of]
        scores = np.einsum("vikq,vik->viq", loadings, self._residuals)
        covariance = scores.mT @ scores * inflation[self._pattern_of, None, None]
        return covariance, dof[self._pattern_of]
