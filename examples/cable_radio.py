"""A driver for a new kind of radio: here, ports on a splitter that exists only in software.

    python examples/cable_radio.py

docs/adding-a-radio.md goes through it.
"""

import zlib

import numpy as np

from fedcpu import Uplink
from radio import Driver, Fault, RadioSpec, Receiver, Transmitter, register_driver

LOSS_DB = 20.0
NOISE_RMS = 2e-4


class Splitter:
    """Stands where a vendor's library would. Its time moves when the receiver listens."""

    def __init__(self) -> None:
        self.count = 0
        self.bursts: list[tuple[str, int, np.ndarray]] = []
        self._rng = np.random.default_rng(0)

    def listen(self, at: int, count: int, channels: int) -> np.ndarray:
        """Return the sum of the bursts, each with its own port's phases, and noise."""
        noise = self._rng.normal(0, NOISE_RMS / np.sqrt(2), (channels, 2 * count))
        heard = noise.view(complex)
        for port, start, samples in self.bursts:
            turns = np.random.default_rng(zlib.crc32(port.encode())).random((channels, 1))
            first, last = max(start, at), min(start + samples.size, at + count)
            if first < last:
                piece = samples[first - start : last - start] * 10 ** (-LOSS_DB / 20)
                heard[:, first - at : last - at] += np.exp(2j * np.pi * turns) * piece
        self.count = at + count
        self.bursts = [each for each in self.bursts if each[1] + each[2].size > self.count]
        return heard


splitter = Splitter()


class CableTransmitter(Transmitter):
    lead_s = 0.001

    def __init__(self, spec: RadioSpec) -> None:
        self.name, self._port = spec.name, spec.address
        self._gain = 10 ** ((spec.gain_db or 0.0) / 20)
        self._burst: np.ndarray = np.zeros(0, np.complex64)
        self._faults: list[Fault] = []

    def now(self) -> int:
        return splitter.count

    def load(self, samples: np.ndarray) -> None:
        self._burst = samples * self._gain

    def fire(self, at: int) -> None:
        if at < self.now():
            self._faults.append(Fault(self.name, "late"))
        else:
            splitter.bursts.append((self._port, at, self._burst))

    def wait(self) -> list[Fault]:
        faults, self._faults = self._faults, []
        return faults

    def close(self) -> None:
        splitter.bursts = [each for each in splitter.bursts if each[0] != self._port]


class CableReceiver(Receiver):
    lead_s = 0.001

    def __init__(self, spec: RadioSpec) -> None:
        self.name, self.channels = spec.name, spec.options["channels"]
        self.gain_range_db = (-20.0, 40.0) if spec.gain_db is None else (spec.gain_db,) * 2
        self.set_gain(0.0)

    def now(self) -> int:
        return splitter.count

    def set_gain(self, gain_db: float) -> None:
        self.gain_db = float(np.clip(gain_db, *self.gain_range_db))

    def capture(self, at: int, count: int) -> tuple[np.ndarray, list[Fault]]:
        if not count or at < self.now():
            faults = [Fault(self.name, "late")] if count else []
            return np.zeros((self.channels, count), np.complex64), faults
        heard = splitter.listen(at, count, self.channels) * 10 ** (self.gain_db / 20)
        return heard.astype(np.complex64).view(np.float32).clip(-1, 1).view(np.complex64), []

    def close(self) -> None:
        pass


DRIVER = Driver(transmitter=CableTransmitter, receiver=CableReceiver)

BENCH = {
    "backend": "hardware",
    "frequency_hz": 915e6,
    "receiver": {"driver": "cable", "address": "sum", "channels": 2},
    "transmitters": [{"driver": "cable", "address": f"port-{k}", "gain_db": 0} for k in range(3)],
}


def main() -> None:
    register_driver("cable", DRIVER)
    updates = np.random.default_rng(0).normal(size=(3, 10_000))
    with Uplink(**BENCH, coefficients="equal") as air:  # type: ignore[arg-type]
        _, report = air.aggregate(updates)
    print(f"NMSE {report.nmse_db:.1f} dB")


if __name__ == "__main__":
    main()
