"""Federated learning over the air. The names here are the public API; all else is private."""

from typing import TYPE_CHECKING

from radio._lazy import lazy_names as _lazy_names

__all__ = [
    "Estimate",
    "InputError",
    "Message",
    "Observation",
    "Report",
    "RunError",
    "SharedScheme",
    "SideInformation",
    "Uplink",
]

if TYPE_CHECKING:
    from fedcpu._report import Report
    from fedcpu._schemes.base import Estimate, Message, SharedScheme, SideInformation
    from fedcpu._uplink import Uplink
    from radio._errors import InputError, RunError
    from radio._observation import Observation
else:
    __getattr__ = _lazy_names(
        __name__,
        {
            "fedcpu._report": ["Report"],
            "fedcpu._schemes.base": ["Estimate", "Message", "SharedScheme", "SideInformation"],
            "fedcpu._uplink": ["Uplink"],
            "radio._errors": ["InputError", "RunError"],
            "radio._observation": ["Observation"],
        },
    )
