"""The sorted-l1 norm: its Benjamini-Hochberg sequence, value and proximal operator."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from abslope.arrays import Floats
from abslope.errors import InputError
from abslope.slope.descent import shrink_sorted


def bh_sequence(p: int, q: float) -> Floats:
    """The Benjamini-Hochberg sequence, λ_j = Φ⁻¹(1 − jq / 2p).

    Parameters
    ----------
    p : int
        The number of columns.
    q : float
        The false discovery rate to aim for, between 0 and 1.

    Examples
    --------
    >>> bh_sequence(4, 0.1).round(2)
    array([2.24, 1.96, 1.78, 1.64])
    """
    if p < 1:
        raise InputError(f"p must be at least 1, not {p}", field="p")
    if not 0 < q < 1:
        raise InputError(f"q must lie between 0 and 1, not {q}", field="q")
    return np.asarray(-ndtri(np.arange(1, p + 1) * (q / (2 * p))))


def sorted_l1(v: Floats, lam: Floats) -> float:
    """The sorted-l1 norm, Σ λ_j |v|_(j).

    Parameters
    ----------
    v : ndarray
        A vector. One shorter than `lam` stands for one that is padded with zeros.
    lam : ndarray
        The non-increasing weights.
    """
    return float(np.sort(np.abs(v))[::-1] @ lam[: len(v)])


def prox(v: ArrayLike, lam: ArrayLike) -> Floats:
    """The x that minimises |x − v|² / 2 + Σ λ_j |x|_(j).

    Parameters
    ----------
    v : array of shape (p,)
        The point to shrink.
    lam : array of shape (p,)
        Non-negative, non-increasing weights.

    Examples
    --------
    >>> prox([8, -6, 4, 0.5], [4, 3, 2, 1])
    array([ 4., -3.,  2.,  0.])
    """
    point = finite_array(v, "v", dimensions=1)
    order = np.argsort(-np.abs(point))
    shrink_sorted(point, order, checked_sequence(lam, len(point)), 1.0, np.empty((2, len(point))))
    return point


def finite_array(values: ArrayLike, name: str, *, dimensions: int, copy: bool | None = True) -> Floats:
    try:
        array = np.array(values, dtype=np.float64, copy=copy)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers", field=name) from error
    if array.ndim != dimensions or not array.size or not np.isfinite(array).all():
        raise InputError(f"{name} must be a non-empty {dimensions}-D array of finite numbers", field=name)
    return array


def checked_sequence(lam: ArrayLike, p: int) -> Floats:
    sequence = finite_array(lam, "lam", dimensions=1)
    if len(sequence) != p:
        raise InputError(f"lam must have {p} entries, not {len(sequence)}", field="lam")
    if sequence[-1] < 0 or (np.diff(sequence) > 0).any():
        raise InputError("lam must be non-negative and non-increasing", field="lam")
    return sequence
