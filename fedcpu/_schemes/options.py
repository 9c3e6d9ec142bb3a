"""Settings of the baselines."""

from radio._settings import Section


class BaselineSettings(Section):
    """The tables that only a baseline reads."""
