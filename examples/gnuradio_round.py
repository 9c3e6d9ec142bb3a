"""Calibrate four free-running devices and aggregate their updates, with GNU Radio as the air.

    python examples/gnuradio_round.py

It runs `calibrate emit`, `calibrate solve`, `encode --profile` and `decode`, with
gnuradio_channel.py between them, and prints the loss against a receiver that knows the channel
and has perfect clocks. To use your own radios, replace `through_the_air`.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

DEVICES = ANTENNAS = 4
SNR_DB = 30.0
LATTICE_VARIANCE = 31 / 6144


def fedcpu(*arguments: object) -> str:
    command = [sys.executable, "-m", "fedcpu", *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def through_the_air(python: str, folder: Path, seed: int, draw: int) -> list[str]:
    """Play a folder's device files, and return the arguments that name the capture."""
    script, out = Path(__file__).with_name("gnuradio_channel.py"), folder / "capture"
    options = [f"--antennas={ANTENNAS}", f"--snr-db={SNR_DB}", f"--seed={seed}", f"--draw={draw}"]
    subprocess.run([python, str(script), str(folder), str(out), *options], check=True)
    return [*(f"{out}-{m}.ci16" for m in range(ANTENNAS)), "--format=ci16_le"]


def bound(truth: dict, rng: np.random.Generator) -> float:
    """Return σq² + mean(1ᵀ (I + 2·snr·Re(Hᴴ H))⁻¹ 1) / K over the band and the devices' phases."""
    taps = np.array(truth["taps_real"]) + 1j * np.array(truth["taps_imag"])
    response = np.fft.fft(taps, 256)[..., np.r_[-104:0, 1:105]].transpose(2, 0, 1)
    turned = response * np.exp(2j * np.pi * rng.random((16, len(response), 1, DEVICES)))
    gram = (turned.conj().swapaxes(-1, -2) @ turned).real
    errors = np.linalg.inv(np.eye(DEVICES) + 2 * 10 ** (SNR_DB / 10) * gram)
    return LATTICE_VARIANCE + errors.sum(axis=(-1, -2)).mean() / DEVICES


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--python", default="/usr/bin/python3", help="one that has GNU Radio")
    parser.add_argument("--parameters", type=int, default=200_000)
    parser.add_argument("--draws", type=int, default=5)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    probe = [args.python, "-c", "import gnuradio.channels"]
    if not shutil.which(args.python) or subprocess.run(probe, capture_output=True).returncode:
        parser.error(f"{args.python} has no GNU Radio; on Debian: sudo apt install gnuradio")

    rng, losses = np.random.default_rng(args.seed), []
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        soundings, profile = work / "soundings", work / "profile.json"
        fedcpu("calibrate", "emit", "--devices", DEVICES, "--out", soundings)
        capture = through_the_air(args.python, soundings, args.seed, 0)
        plan = soundings / "sounding.json"
        print(fedcpu("calibrate", "solve", *capture, "--sounding", plan, "--out", profile))
        for draw in range(1, args.draws + 1):
            folder, updates = (
                work / f"round-{draw}",
                rng.standard_normal((DEVICES, args.parameters)),
            )
            np.save(work / "updates.npy", updates)
            fedcpu("encode", work / "updates.npy", "--profile", profile, "--out", folder)
            capture = through_the_air(args.python, folder, args.seed, draw)
            result = folder / "result.npz"
            options = ["--round", folder / "round.json", "--coefficients", "equal", "--out", result]
            fedcpu("decode", *capture, *options)
            mean = updates.mean(axis=0)
            nmse = np.mean((np.load(result)["aggregate"] - mean) ** 2) / np.mean(mean**2)
            limit = bound(json.loads((folder / "capture.json").read_text()), rng)
            nmse_db, bound_db = 10 * np.log10([nmse, limit])
            losses.append(nmse_db - bound_db)
            print(f"draw {draw}: NMSE {nmse_db:.2f} dB, bound {bound_db:.2f} dB", flush=True)
    print(f"mean loss: {np.mean(losses):.2f} dB")


if __name__ == "__main__":
    main()
