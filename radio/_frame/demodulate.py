"""One frame's samples to its subcarriers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import njit
from scipy import fft

from radio._capture import Capture
from radio._frame.layout import FFT_SIZE, PREFIX, SYMBOL, SYNC_SAMPLES, Layout
from radio._types import Complex, Integers

BACKOFF = 15
"""How early the FFT window opens, so that early and late devices both stay within the prefix."""


@dataclass(frozen=True)
class Subcarriers:
    """A frame's S symbols after the sync, scaled to about unit power.

    Attributes:
        pilots: Shape (M, S, P).
        training: Shape (M, training_symbols, D).
        data: Shape (M, data_symbols, D).
        clipped_fraction: The share of I and Q values that pile up at a channel's extremes.
    """

    pilots: Complex
    training: Complex
    data: Complex
    clipped_fraction: float


@njit(cache=True, nogil=True)
def _gather(spectra: Any, first: int, bins: Any, scale: Any, out: Any) -> None:
    for t in range(out.shape[0]):
        for d in range(bins.size):
            out[t, d] = spectra[first + t, bins[d]] * scale


def _clipped(samples: Complex) -> int:
    """Count the values at a channel's limits. No full scale is known, but noise never piles up."""
    rails = samples.view(np.float32)
    low, high = rails.min(), rails.max()
    count = np.count_nonzero(rails == low) + np.count_nonzero(rails == high)
    return count if low < 0 < high and count > 16 else 0


def demodulate(capture: Capture, start: int, layout: Layout) -> Subcarriers:
    """Return the subcarriers of the frame that begins at sample `start`."""
    first = start + SYNC_SAMPLES + PREFIX - BACKOFF
    samples = capture.read(first, first + layout.body_symbols * SYMBOL)
    size = np.abs(samples[:, ::97]).mean(dtype=np.float64)
    scale = np.float32(1 / max(size * np.sqrt(FFT_SIZE), 1e-36))
    parts: list[tuple[int, int, Integers]] = [
        (0, layout.body_symbols, layout.pilot_carriers),
        (0, layout.training_symbols, layout.data_carriers),
        (layout.training_symbols, layout.data_symbols, layout.data_carriers),
    ]
    pilots, training, data = outputs = [
        np.empty((capture.channels, count, carriers.size), np.complex64)
        for _, count, carriers in parts
    ]
    bins = [(carriers % FFT_SIZE).astype(np.uint32) for _, _, carriers in parts]
    clipped = 0
    for antenna, row in enumerate(samples):  # One antenna's frame fits the cache.
        row = np.ascontiguousarray(row)
        clipped += _clipped(row)
        spectra = fft.fft(row.reshape(-1, SYMBOL)[:, :FFT_SIZE])
        for (offset, _, _), chosen, out in zip(parts, bins, outputs, strict=True):
            _gather(spectra, offset, chosen, scale, out[antenna])
    return Subcarriers(pilots, training, data, clipped / (2 * samples.size))
