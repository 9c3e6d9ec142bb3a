"""Settings of the baselines."""

from typing import Literal

from pydantic import Field

from radio._settings import Section

CodeRate = Literal["1/4", "1/2", "2/3", "3/4", "5/6"]


class VoteSettings(Section):
    """The `[vote]` table, for `fsk-vote`."""

    step: float = Field(
        2.0,
        gt=0,
        le=1e3,
        description="How far a vote moves its parameter, relative to the RMS of the updates.",
    )
    abstain: float = Field(
        0.5,
        ge=0,
        le=100,
        description="A device abstains on entries up to this, relative to its own update's RMS.",
    )


class TdmaSettings(Section):
    """The `[tdma]` table."""

    bits: int = Field(4, ge=1, le=16, description="Bits per parameter.")
    qam: Literal[4, 16, 64, 256] = Field(16, description="Points of the constellation.")
    rate: CodeRate = Field("1/2", description="Design rate of the LDPC code.")


class BaselineSettings(Section):
    """The tables that only a baseline reads."""

    vote: VoteSettings = VoteSettings()
    tdma: TdmaSettings = TdmaSettings()
