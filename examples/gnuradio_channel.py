"""Play a folder of device files through GNU Radio's channel model, and record each antenna.

Run it with a Python that has GNU Radio, such as Debian's /usr/bin/python3. It needs no fedcpu:

    /usr/bin/python3 examples/gnuradio_channel.py soundings/ capture

writes capture-0.ci16, capture-1.ci16, ... (read them with `--format ci16_le`), and capture.json
with the truth. For real radios, connect each `play` to a radio's sink instead of to `oscillator`
and `path`, and a radio's source to `record`. Each device must keep the same start offset from the
soundings to the rounds: keep its stream open, or start it by a timed command.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np
from gnuradio import analog, blocks, channels, fft, filter, gr

# channel_model interpolates with 8 taps, which is too few for a signal that fills 81% of the band.
OVERSAMPLING = 4
TAPS = 4
DEVICE_RMS = 0.2
ARRIVAL_RMS = 0.05
LINEWIDTH_HZ = 0.1
IMAGE_DB, DC_DB = -45.0, -30.0


def low_pass(gain: float) -> Any:
    return filter.firdes.low_pass_2(gain, OVERSAMPLING, 0.5, 0.08, 70, fft.window.WIN_KAISER, 6.8)


def play(samples: np.ndarray, length: int) -> Any:
    """Return a source of a device's file, with silence after it up to `length`."""
    return blocks.vector_source_c(np.pad(samples, (0, length - samples.size)))


def oscillator(top: Any, source: Any, start: float, rate_hz: float, seed: int) -> Any:
    """Return the stream with Wiener phase noise, oversampled, and `start` samples late."""
    steps = analog.noise_source_f(
        analog.GR_GAUSSIAN, np.sqrt(2 * np.pi * LINEWIDTH_HZ / rate_hz), seed
    )
    mixer, late = (
        blocks.multiply_cc(),
        blocks.delay(gr.sizeof_gr_complex, round(start * OVERSAMPLING)),
    )
    top.connect(steps, analog.frequency_modulator_fc(1.0), (mixer, 1))
    top.connect(
        source, mixer, filter.interp_fir_filter_ccf(OVERSAMPLING, low_pass(OVERSAMPLING)), late
    )
    return late


def path(taps: np.ndarray, error_ppm: float, cycles_per_sample: float) -> Any:
    """Return one device's channel to one antenna. One clock error drives carrier and rate."""
    epsilon = float(np.float32(1 + error_ppm * 1e-6))  # GNU Radio's has steps of 0.12 ppm.
    spaced = np.kron(taps, np.eye(OVERSAMPLING)[0]) * ARRIVAL_RMS / DEVICE_RMS
    offset = (epsilon - 1) * cycles_per_sample / OVERSAMPLING
    return channels.channel_model(0.0, offset, epsilon, spaced.tolist())


def front_end(top: Any, source: Any, snr_db: float, seed: int) -> Any:
    """Return the stream at the sample rate, with noise, an I/Q image and a DC offset."""
    noisy, mirrored = blocks.add_cc(), blocks.add_cc()
    noise = analog.noise_source_c(analog.GR_GAUSSIAN, ARRIVAL_RMS * 10 ** (-snr_db / 20), seed)
    offset = blocks.add_const_cc(ARRIVAL_RMS * 10 ** (DC_DB / 20))
    top.connect(source, filter.fir_filter_ccf(OVERSAMPLING, low_pass(1)), noisy, mirrored, offset)
    top.connect(noise, (noisy, 1))
    image = blocks.multiply_const_cc(10 ** (IMAGE_DB / 20))
    top.connect(noisy, blocks.conjugate_cc(), image, (mirrored, 1))
    return offset


def record(top: Any, source: Any, file: str) -> None:
    """Save a stream as 12 bits in interleaved 16-bit integers."""
    convert = blocks.complex_to_interleaved_short(False, 2048.0)
    top.connect(source, convert, blocks.file_sink(gr.sizeof_short, file))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path, help="from `fedcpu encode` or `fedcpu calibrate emit`")
    parser.add_argument("out", help="the start of the names of the files to write")
    parser.add_argument("--antennas", type=int, default=4)
    parser.add_argument("--snr-db", type=float, default=30.0)
    parser.add_argument("--seed", type=int, default=0, help="of the clocks and start offsets")
    parser.add_argument("--draw", type=int, default=0, help="of the fading and the noise")
    args = parser.parse_args()

    files = sorted(args.folder.glob("device-*.sigmf-data"))
    if not files:
        parser.error(f"{args.folder} holds no device-*.sigmf-data")
    if taken := list(Path(args.out).parent.glob(f"{Path(args.out).name}-*.ci16")):
        parser.error(f"{taken[0]} exists")
    meta = json.loads(files[0].with_suffix(".sigmf-meta").read_text())
    rate_hz, carrier_hz = meta["global"]["core:sample_rate"], meta["captures"][0]["core:frequency"]

    # The clocks span ±25 ppm and the starts 20 ms, after an unknown wait.
    rng, devices = np.random.default_rng(args.seed), len(files)
    errors_ppm = rng.permutation(np.linspace(-25, 25, devices))
    starts = rng.permutation(np.linspace(0, 0.02, devices)) * rate_hz + rng.uniform(0, 8, devices)
    rng = np.random.default_rng([args.seed, args.draw])
    starts += rng.integers(1000, 5000)
    power = np.exp(-np.arange(TAPS) / 1.5)
    taps = rng.standard_normal((args.antennas, devices, TAPS, 2)).view(complex)[..., 0]
    taps *= np.sqrt(power / power.sum() / 2)

    top, sums = gr.top_block(), [blocks.add_cc() for _ in range(args.antennas)]
    bursts = [np.fromfile(file, "<c8") for file in files]
    length = max(burst.size for burst in bursts) + int(starts.max()) + 4096
    for k, burst in enumerate(bursts):
        sent = oscillator(top, play(burst, length), starts[k], rate_hz, int(rng.integers(1, 2**31)))
        for m, total in enumerate(sums):
            top.connect(sent, path(taps[m, k], errors_ppm[k], carrier_hz / rate_hz), (total, k))
    for m, total in enumerate(sums):
        received = front_end(top, total, args.snr_db, int(rng.integers(1, 2**31)))
        record(top, received, f"{args.out}-{m}.ci16")
    top.run()

    truth = {"clock_error_ppm": errors_ppm, "start_samples": starts}
    truth |= {"taps_real": taps.real, "taps_imag": taps.imag}
    Path(f"{args.out}.json").write_text(json.dumps({k: v.tolist() for k, v in truth.items()}))


if __name__ == "__main__":
    main()
