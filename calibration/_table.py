"""A profile as text."""

from calibration._levels import decibels
from calibration._profile import Profile


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]


def _number(value: float | None, spec: str, scale: float = 1.0) -> str:
    return "-" if value is None else format(value * scale, spec)


def _level(pair: tuple[float, float]) -> str:
    return f"{decibels(abs(complex(*pair)) ** 2):.1f}" if any(pair) else "below noise"


def table(profile: Profile) -> str:
    """Return the devices' and the channels' figures. The advice is left to the caller."""
    devices = [["device", "clock (ppm)", "carrier (Hz)", "start (ms)", "power (dBFS)", "SNR (dB)"]]
    for each in profile.devices:
        devices.append(
            [
                each.name,
                _number(each.clock_error_ppm, "+.3f") if each.heard else "not heard",
                _number(each.clock_error_ppm, "+.0f", profile.frequency_hz * 1e-6),
                _number(each.start_offset_s, ".4f", 1e3),
                _number(each.power_dbfs, ".1f"),
                _number(each.snr_db, ".1f"),
            ]
        )
    channels = [["channel", "noise (dBFS)", "DC (dBFS)", "I/Q image (dB)"]]
    for m, channel in enumerate(profile.channels):
        noise = f"{channel.noise_dbfs:.1f}"
        channels.append([str(m), noise, _level(channel.dc), _level(channel.image)])
    summed = f"All devices together reach {profile.summed_dbfs:.1f} dBFS"
    gain = "." if profile.gain_db is None else f" at a receiver gain of {profile.gain_db:g} dB."
    return "\n".join([*_aligned(devices), "", *_aligned(channels), "", summed + gain])
