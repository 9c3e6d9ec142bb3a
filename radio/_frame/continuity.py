"""Where dropped samples, or a burst of interference, break a frame.

A slip turns each pilot tone by a different angle. The phase tracker would take that for the
devices' own movement where each has a single tone, so it is looked for first: blocks of slots are
compared with those before them, over all devices at once.
"""

import numpy as np

from radio._frame.detection import Detection, power
from radio._types import Complex, Mask

_BLOCK_SLOTS = 8
_ALIKE = 0.7
_DEVIATIONS = 5
_LONE_TONE_BREAK = 2  # Blocks.


def _chain(alike: list[list[bool]], first: int, longest_break: int) -> list[int]:
    """Return the blocks from `first` on that are like the last two which were.

    Two, because a block with a slip in its middle is like both of its neighbours.
    """
    chain = [first, first]
    for block in range(first + 1, len(alike)):
        if block - chain[-1] - 1 > longest_break:
            break
        if alike[chain[-1]][block] and alike[chain[-2]][block]:
            chain.append(block)
    return chain[1:]


def unbroken_slots(pilots: Complex, detection: Detection, training_slots: int) -> Mask:
    """Return the slots that belong with the training, shape (U,).

    Args:
        pilots: With each device's steady turning removed, shape (K, M, tones, U).
        detection: What their spectra showed.
        training_slots: How many slots the training takes. Blocks are short there, because one bad
            training symbol spoils the whole frame.
    """
    slots = pilots.shape[-1]
    early = np.arange(0, training_slots, -(-training_slots // 8))
    edges = np.concatenate([early, np.arange(training_slots, slots - 3, _BLOCK_SLOTS)])
    lengths = np.diff(edges, append=slots)
    weights = (detection.slot_weights / np.sqrt(detection.level)[:, None, None]).astype(np.float32)
    weighted = pilots[detection.heard] * weights
    blocks = np.add.reduceat(weighted, edges, axis=-1)
    blocks = blocks.reshape(len(blocks), -1, edges.size)
    products = (blocks.conj().transpose(0, 2, 1) @ blocks).real
    sizes = np.sqrt(np.einsum("kbb->kb", products))
    likeness = products.sum(axis=0) / (sizes.T @ sizes + 1e-30)

    # Noise alone makes blocks differ, the more so the shorter they are. A slip lowers the whole
    # frame's coherence, so that of its opening counts if it is higher.
    opening = weighted[..., :_BLOCK_SLOTS]
    gain = power(opening.sum(axis=-1)).sum() / (power(opening).sum() + 1e-30)
    share = max(detection.coherence[detection.heard].mean(), (gain - 1) / (_BLOCK_SLOTS - 1))
    share = min(float(share), 0.999)
    purity = lengths * share / (lengths * share + 1 - share)
    expected = np.sqrt(np.outer(purity, purity))
    spread = np.sqrt((1 - expected**2) / (2 * blocks[..., 0].size))
    alike = (likeness > np.minimum(_ALIKE, 0.85 * expected - _DEVIATIONS * spread)).tolist()

    # Across a long break, lone tones cannot tell a slip from a slightly different frequency.
    longest_break = edges.size if pilots.shape[2] > 1 else _LONE_TONE_BREAK
    chains = (_chain(alike, first, longest_break) for first in range(early.size // 2 + 1))
    good = np.zeros(edges.size, np.bool_)
    good[max(chains, key=len)] = True
    return np.repeat(good, lengths)
