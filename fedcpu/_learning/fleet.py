"""The devices of a run, when they all train in this process."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from fedcpu._learning.data import Examples
from fedcpu._learning.learner import Learner
from fedcpu._report import Report
from fedcpu._run_folder import DivergedError
from fedcpu._run_settings import RunSettings
from fedcpu._uplink import Uplink
from radio._types import Real

# Squares of larger entries overflow float32 when they are summed.
_LARGEST = 1e12


def check_converging(values: Real, whose: str) -> None:
    """Raise a DivergedError if any value is not finite, or is about to overflow."""
    if not -_LARGEST < values.min() <= values.max() < _LARGEST:
        fault = "is beyond ±1e12" if np.isfinite(values).all() else "is not finite"
        raise DivergedError(f"{whose} {fault}")


class Fleet:
    """K devices and the uplink that they share.

    Attributes:
        uplink: Open until `stack` is closed.
    """

    def __init__(
        self, settings: RunSettings, learner: Learner, shards: Sequence[Examples], stack: ExitStack
    ) -> None:
        self._learner, self._shards = learner, dict(enumerate(shards))
        sizes = np.array([len(shard) for shard in shards], float)
        self._weights = sizes / sizes.sum() if settings.weighting == "size" else None
        self.uplink = self._open(settings, stack)

    def train(self, vector: Real, index: int) -> None:
        """Have every device work out its update for round `index`, from the model `vector`."""
        self._updates = self._learner.updates(vector, index, self._shards)
        for device, update in zip(self._shards, self._updates, strict=True):
            check_converging(update, f"the update of device {device}")

    def aggregate(self, record: Path | None) -> tuple[Real, Report]:
        """Send those updates over the air."""
        return self.uplink.aggregate(self._updates, weights=self._weights, record=record)

    def _open(self, settings: RunSettings, stack: ExitStack) -> Uplink:
        return stack.enter_context(Uplink(settings))
