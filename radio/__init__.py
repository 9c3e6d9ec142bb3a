"""I/Q only: frames, recordings and backends. Only what a new driver needs is public."""

from typing import TYPE_CHECKING

from radio._lazy import lazy_names as _lazy_names

__all__ = [
    "Driver",
    "Fault",
    "RadioError",
    "RadioSpec",
    "Receiver",
    "Transmitter",
    "register_driver",
]

if TYPE_CHECKING:
    from radio._errors import RadioError
    from radio._hardware.drivers import Driver, RadioSpec, register_driver
    from radio._interface import Fault, Receiver, Transmitter
else:
    __getattr__ = _lazy_names(
        __name__,
        {
            "radio._errors": ["RadioError"],
            "radio._hardware.drivers": ["Driver", "RadioSpec", "register_driver"],
            "radio._interface": ["Fault", "Receiver", "Transmitter"],
        },
    )
