"""The null distribution of the sandwich S, if the model's covariance is right.

In the terms of `sandwich`, the scores Gᵢ′eᵢ and Gⱼ′eⱼ of two units have the covariance

    Bᵢⱼ = Gᵢ′(I − ZZ′)ᵢⱼGⱼ = δᵢⱼGᵢ′Gᵢ − Uᵢ′Uⱼ        Uᵢ = Zᵢ′Gᵢ

S has the mean I. It is taken as a Wishart matrix with the same summed variance of its entries,
Σᵢⱼ tr(Bᵢⱼ²) + (tr Bᵢⱼ)². For one row, the degrees of freedom are then Satterthwaite's (Tipton
2015).

Subscripts: v voxels, n estimates, i and j units, k, l and m a unit's estimates, a and b the
design's columns, s and t the contrast's rows.
"""

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.group.grouping import Grouping
from nipype_reml.engine.stats.tails import log_f_tail

FAR_TAIL = 0.02  # the two-sided p below which Student's t gives way to the exact tail
_VALUES_AT_ONCE = 1 << 19
_N_NODES = 10  # of the quadrature
_LARGEST_T = 1e4  # beyond it, the determinants of the exact tail are rounding


def _terms_by_columns(basis: Floats, loadings: Floats) -> Floats:
    """`variance_terms` from Σᵢ Uᵢ ⊗ Uᵢ, which has (columns × rows)² entries."""

    def over_units(blocks: Floats) -> Floats:
        traces = np.einsum("vssi->vi", blocks)
        return np.array([np.einsum("vsti,vtsi->v", blocks, blocks), (traces**2).sum(axis=1)])

    overlaps = np.einsum("vaik,vsik->vasi", basis, loadings)
    n_voxels, rank, n_rows, n_units = overlaps.shape
    flat = overlaps.reshape(n_voxels, rank * n_rows, n_units)
    pairs = (flat @ flat.mT).reshape(n_voxels, rank, n_rows, rank, n_rows)
    terms = np.array(
        [np.einsum("vasbt,vatbs->v", pairs, pairs), np.einsum("vasbt,vasbt->v", pairs, pairs)]
    )
    # So far every Bᵢⱼ was taken as −Uᵢ′Uⱼ. Put the right Bᵢᵢ in.
    fitted = np.einsum("vasi,vati->vsti", overlaps, overlaps)
    whole = np.einsum("vsik,vtik->vsti", loadings, loadings)
    return terms + over_units(whole - fitted) - over_units(fitted)


def _terms_by_pairs(basis: Floats, loadings: Floats) -> Floats:
    """`variance_terms` as a sum over pairs of units, for some of the first units at a time."""
    n_voxels, _, n_units, size = basis.shape
    basis = basis.reshape(n_voxels, -1, n_units * size)
    loadings = loadings.reshape(n_voxels, -1, n_units * size)
    step = size * (_VALUES_AT_ONCE // (n_voxels * n_units * size**2) + 1)
    terms = np.zeros((2, n_voxels))
    for start in range(0, n_units * size, step):
        part = slice(start, start + step)
        residual_forming = -basis[..., part].mT @ basis
        np.einsum("vnn->vn", residual_forming[..., part])[:] += 1
        products = loadings[..., part].mT @ loadings
        if size == 1:  # Bᵢⱼ has rank 1, so the two terms are equal
            products *= residual_forming
            terms += np.einsum("vij,vij->v", products, products)
            continue
        by_units = (n_voxels, -1, size, n_units, size)
        blocks = np.einsum(
            "vikjm,viljm->vklij", residual_forming.reshape(by_units), products.reshape(by_units)
        )
        traces = np.einsum("vkkij->vij", blocks)
        terms[0] += np.einsum("vklij,vlkij->v", blocks, blocks)
        terms[1] += np.einsum("vij,vij->v", traces, traces)
    return terms


def variance_terms(units: Grouping, basis: Floats, loadings: Floats) -> Floats:
    """Σ tr(Bᵢⱼ²) and Σ (tr Bᵢⱼ)², as 2 × voxels, from Z (v, a, n) and G (v, s, n).

    The sums go over the design's columns or over pairs of units, whichever is less work.
    """
    basis, loadings = units.padded(basis), units.padded(loadings)
    n_voxels, rank, n_units, size = basis.shape
    n_rows = loadings.shape[1]
    width = rank * n_rows
    if width**2 * n_units <= (n_units * size) ** 2 * (rank + n_rows + size):
        summed, n_values = _terms_by_columns, width * max(width, n_units)
    else:
        summed, n_values = _terms_by_pairs, (n_units * size) ** 2
    step = _VALUES_AT_ONCE // n_values + 1
    parts = [slice(start, start + step) for start in range(0, n_voxels, step)]
    return np.hstack([summed(basis[part], loadings[part]) for part in parts])


def wishart_dof(terms: Floats, n_rows: int) -> Floats:
    """The degrees of freedom of S, from `variance_terms` as 2 × voxels × outcomes.

    ``n_rows`` counts the rows of all the outcomes. The traces of two outcomes' Bᵢⱼ are taken to be
    proportional. That is so if their weights are, and errs towards fewer degrees of freedom.
    """
    of_squares, of_traces = terms
    variance = of_squares.sum(axis=1) + np.sqrt(of_traces.clip(min=0)).sum(axis=1) ** 2
    return n_rows * (n_rows + 1) / np.maximum(variance, 1e-300)


def _log_exact_tail(t: Floats, squares: Floats, overlaps: Floats) -> Floats:
    """log P(|T| > t), from each unit's Gᵢ′Gᵢ (v, i) and Uᵢ (v, a, i).

    S is a weighted sum of chi-squares, so by Craig's (1991) form of the normal tail

        P = (2/π) ∫ det(I + B·t²/sin²θ)^(−1/2) dθ        from 0 to π/2

    B is a diagonal matrix less U′U, and the determinant lemma leaves a small determinant.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_N_NODES)
    identity = np.eye(overlaps.shape[1])
    log_terms = []
    for angle, weight in zip((nodes + 1) * np.pi / 4, weights / 2, strict=True):
        scale = (t[:, None] / np.sin(angle)) ** 2
        diagonal = 1 + scale * squares
        small = identity - (overlaps * (scale / diagonal)[:, None]) @ overlaps.mT
        log_determinant = np.log(diagonal).sum(axis=1) + np.linalg.slogdet(small)[1]
        log_terms.append(np.log(weight) - log_determinant / 2)
    return np.asarray(np.logaddexp.reduce(log_terms))


def far_tail(t: Floats, dof: Floats, units: Grouping, basis: Floats, loadings: Floats) -> Floats:
    """The log of the factor that turns Student's p into the sandwich's, from Z and G (v, n).

    Satterthwaite's one chi-square has too much mass near zero if the leverages are uneven, so its
    small p are much too large. The exact tail E alone is liberal if the influential subjects vary
    more than the model says. So p is Student's down to `FAR_TAIL`, which it reaches at t₀, and
    beyond that it is ``FAR_TAIL``·E(t)/E(t₀).
    """
    from scipy.special import ndtri, stdtr, stdtrit

    t = np.abs(t).clip(max=_LARGEST_T)
    far = np.flatnonzero(t > -ndtri(FAR_TAIL / 2))
    far = far[2 * stdtr(dof[far], -t[far]) < FAR_TAIL]
    log_factor = np.zeros(len(t))
    if len(far):
        squares = units.last_sums(loadings[far] ** 2)
        overlaps = units.last_sums(basis[far] * loadings[far, None])
        at_t = _log_exact_tail(t[far], squares, overlaps)
        at_start = _log_exact_tail(stdtrit(dof[far], FAR_TAIL / 2), squares, overlaps)
        log_p = np.log(FAR_TAIL) + at_t - at_start
        log_factor[far] = log_p - log_f_tail(t[far] ** 2, 1, dof[far])
    return log_factor
