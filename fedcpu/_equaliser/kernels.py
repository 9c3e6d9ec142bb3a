"""One small Cholesky solve for each resource element, LANES subcarriers at a time.

F, of shape (2M, K), is the whitened real channel of one resource element, and the equaliser is
b = F (I + FᵀF)⁻¹ a = (I + FFᵀ)⁻¹ F a. The first form serves K ≤ 2M, from the Gram matrix of each
subcarrier, which only the devices' phases change. The second serves more devices ("wide").

A kernel works on one tile of subcarriers. `channel` has shape (2M, K, LANES), each antenna's real
row above its imaginary one; `gram` is (K, 2K, LANES), likewise in pairs, and empty when wide;
`phasors` is (T, K), scaled by each symbol's 1 / sqrt(noise_scale).
"""

from typing import Any

import numpy as np
from numba import njit

from fedcpu._equaliser.lanes import LANES, load, splat, sqrt, store

_kernel = njit(cache=True, nogil=True, error_model="numpy")


@_kernel
def _tall_matrix(gram: Any, phasors: Any, matrix: Any) -> None:
    """Write the lower triangle of FᵀF."""
    for i in range(len(phasors)):
        for j in range(i + 1):
            turn = np.conj(phasors[i]) * phasors[j]
            value = load(gram, (i, 2 * j)) * turn.real - load(gram, (i, 2 * j + 1)) * turn.imag
            store(matrix, (i, j), value)


@_kernel
def _wide_matrix(channel: Any, phasors: Any, turned: Any, matrix: Any) -> None:
    """Write F to `turned`, and the lower triangle of FFᵀ."""
    for row in range(0, len(channel), 2):
        for k in range(len(phasors)):
            real, imag, turn = load(channel, (row, k)), load(channel, (row + 1, k)), phasors[k]
            store(turned, (row, k), real * turn.real - imag * turn.imag)
            store(turned, (row + 1, k), real * turn.imag + imag * turn.real)
    for i in range(len(channel)):
        for j in range(i + 1):
            total = splat(0.0)
            for k in range(len(phasors)):
                total = total + load(turned, (i, k)) * load(turned, (j, k))
            store(matrix, (i, j), total)


@_kernel
def _factor(matrix: Any) -> None:
    """Overwrite A with L, where LLᵀ = I + A. The diagonal holds its reciprocals."""
    for j in range(len(matrix)):
        pivot = load(matrix, (j, j)) + 1.0
        for k in range(j):
            pivot = pivot - load(matrix, (j, k)) * load(matrix, (j, k))
        reciprocal = 1.0 / sqrt(pivot)
        store(matrix, (j, j), reciprocal)
        for i in range(j + 1, len(matrix)):
            value = load(matrix, (i, j))
            for k in range(j):
                value = value - load(matrix, (i, k)) * load(matrix, (j, k))
            store(matrix, (i, j), value * reciprocal)


@_kernel
def _forward(lower: Any, vectors: Any, column: int, first: int) -> None:
    """Apply L⁻¹ to a column of `vectors`, whose entries before `first` are zero."""
    for i in range(first, len(lower)):
        value = load(vectors, (i, column))
        for k in range(first, i):
            value = value - load(lower, (i, k)) * load(vectors, (k, column))
        store(vectors, (i, column), value * load(lower, (i, i)))


@_kernel
def _solve(lower: Any, vector: Any) -> None:
    """Apply (LLᵀ)⁻¹ to a vector of shape (n, 1, LANES)."""
    _forward(lower, vector, 0, 0)
    for i in range(len(lower) - 1, -1, -1):
        value = load(vector, (i, 0))
        for k in range(len(lower) - 1, i, -1):
            value = value - load(lower, (k, i)) * load(vector, (k, 0))
        store(vector, (i, 0), value * load(lower, (i, i)))


@_kernel
def _table(rows: int, columns: int) -> Any:
    """Return zeros of shape (rows, columns, LANES) that start on a cache line."""
    size = rows * columns * LANES
    space = np.zeros(size + 8)
    skip = np.int64(-np.int64(space.ctypes.data) % 64 // 8)
    return space[skip : skip + size].reshape(rows, columns, LANES)


@_kernel
def _across(table: Any, width: int) -> Any:
    """Return a table's sum over its first `width` lanes; the others are padding."""
    total = np.zeros(table.shape[:2])
    for i in range(table.shape[0]):
        for j in range(table.shape[1]):
            for lane in range(width):
                total[i, j] += table[i, j, lane]
    return total


@_kernel
def _tall_filter(channel: Any, phasors: Any, solved: Any, turned: Any, taps: Any) -> None:
    """Write b = F v, where v is `solved`."""
    for k in range(len(phasors)):
        store(turned, (0, k), load(solved, (k, 0)) * phasors[k].real)
        store(turned, (1, k), load(solved, (k, 0)) * phasors[k].imag)
    for row in range(0, len(channel), 2):
        rr = ii = ri = ir = splat(0.0)
        for k in range(len(phasors)):
            real, imag = load(channel, (row, k)), load(channel, (row + 1, k))
            x, y = load(turned, (0, k)), load(turned, (1, k))
            rr, ii, ri, ir = rr + real * x, ii + imag * y, ri + real * y, ir + imag * x
        store(taps, (row, 0), rr - ii)
        store(taps, (row + 1, 0), ri + ir)


@_kernel
def _wide_filter(turned: Any, lower: Any, a: Any, taps: Any, residual: Any) -> None:
    """Write b = (I + FFᵀ)⁻¹ F a to `taps`, and a − Fᵀb to `residual`."""
    for row in range(len(turned)):
        total = splat(0.0)
        for k in range(len(a)):
            total = total + load(turned, (row, k)) * a[k]
        store(taps, (row, 0), total)
    _solve(lower, taps)
    for k in range(len(a)):
        total = splat(a[k])
        for row in range(len(turned)):
            total = total - load(turned, (row, k)) * load(taps, (row, 0))
        store(residual, (k, 0), total)


@_kernel
def equalise(
    channel: Any,
    gram: Any,
    phasors: Any,
    received: Any,
    whitening: Any,
    a: Any,
    first: int,
    out: Any,
) -> Any:
    """Write bᵀy for the subcarriers from `first` on, and return their sum of a − Fᵀb, (K, 1).

    `received` is (M, T, D) and `out` (T, D). `whitening`, (T, M), brings the received noise to 1
    in each real row.
    """
    rows, devices, _ = channel.shape
    width = min(LANES, out.shape[1] - first)
    matrix, turned = _table(min(rows, devices), min(rows, devices)), _table(rows, devices)
    residual, sums = _table(devices, 1), _table(devices, 1)
    taps, samples = _table(rows, 1), _table(rows + 1, 1)
    for t in range(len(phasors)):
        for m in range(rows // 2):
            for lane in range(width):
                sample = received[m, t, np.uint64(first + lane)]
                samples[2 * m, 0, lane], samples[2 * m + 1, 0, lane] = sample.real, sample.imag
        if devices > rows:
            _wide_matrix(channel, phasors[t], turned, matrix)
            _factor(matrix)
            _wide_filter(turned, matrix, a, taps, residual)
        else:
            _tall_matrix(gram, phasors[t], matrix)
            _factor(matrix)
            for k in range(devices):
                store(residual, (k, 0), a[k])
            _solve(matrix, residual)
            _tall_filter(channel, phasors[t], residual, turned, taps)
        for k in range(devices):
            store(sums, (k, 0), load(sums, (k, 0)) + load(residual, (k, 0)))
        total = splat(0.0)
        for row in range(rows):
            total = total + load(taps, (row, 0)) * load(samples, (row, 0)) * whitening[t, row // 2]
        store(samples, (rows, 0), total)
        for lane in range(width):
            out[t, np.uint64(first + lane)] = samples[rows, 0, lane]
    return _across(sums, width)


@_kernel
def inverse_sum(channel: Any, gram: Any, phasors: Any, width: int) -> Any:
    """Return the lower triangle of the sum of (I + FᵀF)⁻¹ over time and `width` lanes, (K, K).

    When wide, it is the sum of I − (I + FᵀF)⁻¹ instead. Either is WᵀW, for W = L⁻¹ or L⁻¹F.
    """
    rows, devices, _ = channel.shape
    wide, size = devices > rows, min(rows, devices)
    matrix, factor, sums = _table(size, size), _table(size, devices), _table(devices, devices)
    for t in range(len(phasors)):
        if wide:
            _wide_matrix(channel, phasors[t], factor, matrix)
        else:
            _tall_matrix(gram, phasors[t], matrix)
            for i in range(devices):
                for j in range(i + 1):
                    store(factor, (i, j), i == j)
        _factor(matrix)
        for i in range(devices):
            first = 0 if wide else i
            _forward(matrix, factor, i, first)
            for j in range(i + 1):
                total = load(sums, (i, j))
                for row in range(first, size):
                    total = total + load(factor, (row, i)) * load(factor, (row, j))
                store(sums, (i, j), total)
    return _across(sums, width)
