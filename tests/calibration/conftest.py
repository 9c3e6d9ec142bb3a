"""A channel for files, written apart from the simulator so that the two check each other."""

import sys

import numpy as np
import pytest
from scipy import signal

from fedcpu._cli.main import main

_UP = 16


def _through(files, errors_ppm, starts, *, antennas=2, snr_db=20.0, gains=None, taps=1, seed=0):
    """Return the capture, (M, n), of files played by clocks that are off, from `starts` on."""
    rng = np.random.default_rng(seed)
    length = max(len(each) for each in files) + int(max(starts)) + 2000
    capture = np.zeros((antennas, length), complex)
    for k, (samples, error, start) in enumerate(zip(files, errors_ppm, starts, strict=True)):
        h = rng.standard_normal((antennas, taps, 2)).view(complex)[..., 0] / np.arange(1, taps + 1)
        h *= (1 if gains is None else gains[k]) / np.linalg.norm(h, axis=1, keepdims=True)
        if not (used := np.flatnonzero(samples)).size:
            continue
        first, rate = used[0] - 64, 1 + error * 1e-6
        burst = np.pad(samples[used[0] : used[-1] + 1], 64)
        fine = signal.resample(burst, _UP * burst.size)
        n = np.arange(int(start + first / rate), int(start + (first + burst.size) / rate))
        n = n[(n >= 0) & (n < length)]
        arriving = np.interp(((n - start) * rate - first) * _UP, np.arange(fine.size), fine)
        arriving *= np.exp(2j * np.pi * error * 1e-6 * 915 * n)
        for m in range(antennas):
            capture[m, n] += np.convolve(arriving, h[m])[: n.size]
    noise = rng.standard_normal((antennas, length, 2), np.float32).view(np.complex64)[..., 0]
    return (capture + noise * 0.2 * np.sqrt(0.5 / 10 ** (snr_db / 10))).astype(np.complex64)


@pytest.fixture(scope="session")
def through():
    return _through


@pytest.fixture
def cli(monkeypatch, capsys):
    """Return a function that runs a command, and gives its exit status and all that it printed."""
    monkeypatch.setattr("signal.signal", lambda *_: None)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["fedcpu", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, "".join(capsys.readouterr())

    return run
