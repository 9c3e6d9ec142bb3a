"""The settings that devices and server must share to agree on a scheme."""

import math
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from fedcpu._schemes.options import BaselineSettings
from fedcpu._schemes.registry import checked_name

Row = tuple[float, float]
Rule = Literal["paper", "equal", "balanced"]


class SchemeSettings(BaselineSettings):
    """How updates become symbols, and symbols an aggregate."""

    scheme: str = Field(
        "fedcpu", description="A built-in scheme's name, or `package.module:Class`."
    )
    coefficients: Rule = Field("paper", description="How `fedcpu` picks its integers.")
    lattice: Literal["paper", "z", "hexagonal", "d4", "e8", "custom"] = Field(
        "paper", description="The lattice. All but `custom` have the same density as the paper's."
    )
    generator: tuple[Row, Row] | None = Field(
        None, description="The rows of the `custom` lattice's matrix G; points are G @ z."
    )
    rho: float = Field(1.0, ge=1e-3, le=1e3, description="The lattice's scale ρ.")
    mixing: bool = Field(True, description="Mix each update orthogonally before it is sent.")
    lattice_decoder: bool = Field(True, description="False skips `fedcpu`'s lattice decoder.")
    phase_hopping: bool | None = Field(
        None,
        description="Turn each subcarrier by a seeded phase. Unset: only for `fedcpu-unbiased`.",
    )

    @field_validator("scheme")
    @classmethod
    def _known_scheme(cls, name: str) -> str:
        return checked_name(name)

    @model_validator(mode="after")
    def _usable_generator(self) -> Self:
        if (self.lattice == "custom") != (self.generator is not None):
            raise ValueError('generator: give it exactly when lattice = "custom"')
        if self.generator is not None:
            (a, b), (c, d) = self.generator
            size = math.hypot(a, b, c, d)
            if not 1e-4 <= self.rho * size <= 1e4:
                raise ValueError("generator: its norm, times rho, must be from 1e-4 to 1e4")
            if abs(a * d - b * c) <= 1e-4 * size**2:  # Past this, float32 cannot resolve a cell.
                raise ValueError("generator: its columns must be linearly independent")
        return self
