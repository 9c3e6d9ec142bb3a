"""The base of every table of settings, and the errors that it gives."""

from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from radio._errors import InputError

Hertz = Annotated[float, Field(gt=0)]


class Section(BaseModel):
    """A table of settings. It is frozen, and refuses keys that it does not know."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


S = TypeVar("S", bound=BaseModel)


def validate(model: type[S], values: Any, source: str = "settings") -> S:
    """Return `values` as a `model`, or raise an InputError naming the key and what is allowed."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        raise InputError(f"{source}: {error}") from None
