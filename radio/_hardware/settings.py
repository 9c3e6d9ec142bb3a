"""The part of a bench file that describes the radios."""

from pydantic import Field

from radio._settings import Hertz, Section

DEFAULT_FREQUENCY_HZ = 915e6


class BenchSettings(Section):
    """Top-level keys that describe the radios."""

    sample_rate_hz: Hertz = Field(1e6, description="The sample rate of every radio.")
    frequency_hz: Hertz | None = Field(
        None, description="The carrier. Real radios need it; the simulator takes 915 MHz."
    )
