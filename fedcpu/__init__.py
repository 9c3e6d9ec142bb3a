"""Federated learning over the air. The names here are the public API; all else is private."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fedcpu._report import Report
    from fedcpu._schemes.base import Estimate, Message, SharedScheme, SideInformation
    from fedcpu._uplink import Uplink
    from radio._errors import InputError, RunError
    from radio._observation import Observation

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

# Loaded on first use, so that the command line starts quickly.
_HOMES = {
    "Estimate": "fedcpu._schemes.base",
    "InputError": "radio._errors",
    "Message": "fedcpu._schemes.base",
    "Observation": "radio._observation",
    "Report": "fedcpu._report",
    "RunError": "radio._errors",
    "SharedScheme": "fedcpu._schemes.base",
    "SideInformation": "fedcpu._schemes.base",
    "Uplink": "fedcpu._uplink",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'fedcpu' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
