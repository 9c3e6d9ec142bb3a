"""Find the SNR from which lattice decoding is reliable, for each lattice and scale ρ.

Prints a Markdown table. Rounds run on the matrix backend with independent Gaussian updates of equal
deviation. Every row sees the same fading draws.
"""

import argparse
import logging
from typing import Any

import numpy as np

from fedcpu import Report, Uplink

LATTICES = ("z", "paper", "hexagonal", "d4", "e8")
LOWEST_DB, HIGHEST_DB = -30.0, 70.0


def rounds(updates: np.ndarray, draws: int, snr_db: float, **settings: Any) -> list[Report]:
    """Send the same updates over that many channels."""
    with Uplink(backend="matrix", channel={"snr_db": snr_db}, **settings) as air:
        return [air.aggregate(updates)[1] for _ in range(draws)]


def mean(reports: list[Report], name: str) -> float:
    """Return the mean of a figure; one in dB is averaged as a power."""
    values = np.array([getattr(report, name) for report in reports])
    if name.endswith("_db"):
        return float(10 * np.log10(np.mean(10 ** (values / 10))))
    return float(values.mean())


def threshold_db(updates: np.ndarray, draws: int, rate: float, **settings: Any) -> float:
    """Return the SNR at which the mean lattice error rate falls to `rate`, by bisection."""
    low, high = LOWEST_DB, HIGHEST_DB
    while high - low > 0.1:
        middle = (low + high) / 2
        reliable = mean(rounds(updates, draws, middle, **settings), "lattice_error_rate") <= rate
        low, high = (low, middle) if reliable else (middle, high)
    return high


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--devices", type=int, default=30)
    parser.add_argument("--antennas", type=int, default=30)
    parser.add_argument("--lattices", nargs="+", choices=LATTICES, default=LATTICES)
    parser.add_argument("--rho", type=float, nargs="+", default=[0.5, 1, 2, 4])
    parser.add_argument("--coefficients", choices=("equal", "paper"), default="equal")
    parser.add_argument("--rate", type=float, default=0.01, help="share of wrong blocks allowed")
    parser.add_argument("--draws", type=int, default=20, help="fading draws at each SNR")
    parser.add_argument("--parameters", type=int, default=8000)
    options = parser.parse_args()
    logging.getLogger("fedcpu").setLevel(logging.ERROR)
    updates = np.random.default_rng(0).normal(size=(options.devices, options.parameters))
    updates = (updates / updates.std(axis=1, keepdims=True)).astype(np.float32)

    print("| Lattice | ρ | SNR, dB | DMSE / ρ² | NMSE, dB | NMSE without the decoder, dB |")
    print("|---|---|---|---|---|---|")
    for lattice in options.lattices:
        for rho in options.rho:
            settings = {"lattice": lattice, "rho": rho, "antennas": options.antennas}
            settings["coefficients"] = options.coefficients
            snr_db = threshold_db(updates, options.draws, options.rate, **settings)
            if snr_db == HIGHEST_DB:
                print(f"| {lattice} | {rho:g} | over {HIGHEST_DB:g} | | | |", flush=True)
                continue
            decoded = rounds(updates, options.draws, snr_db, **settings)
            skipped = rounds(updates, options.draws, snr_db, lattice_decoder=False, **settings)
            print(
                f"| {lattice} | {rho:g} | {snr_db:.1f} "
                f"| {mean(decoded, 'dmse_measured') / rho**2:.4f} "
                f"| {mean(decoded, 'nmse_db'):.1f} | {mean(skipped, 'nmse_db'):.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
