"""The privacy mechanism: discrete Laplace noise on whole watts, derived from a secret key.

Each reading x leaves the home as x + Z, with P(Z = z) ∝ exp(-|z|/c) and c ≥ b/ε. Two trajectories
whose readings differ by at most b in total then have output probabilities within a factor e^ε.

Z is a pseudo-random function of (meter, interval, reading, scale): AES in a CBC-MAC of fixed
length. A resend is therefore identical and cannot be averaged, and a corrected reading gets
unrelated noise, so the size of the correction stays hidden. That there was a correction does not:
no ε covers that, so a caller must release only one value for a meter and interval under one key.
"""

import hashlib
import math
import secrets
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from numpy.typing import ArrayLike, NDArray

from hushmeter.errors import InputError
from hushmeter.ids import Ids, id_bytes
from hushmeter.limits import MAX_ID_BYTES, MAX_SCALE_W, MAX_TRUE_WATTS
from hushmeter.privacy.sampler import discrete_laplace, rounding_offsets

KEY_BYTES = 32
# Draws made at once: small enough that every temporary array stays in the processor's cache.
_CHUNK = 8192


@dataclass(frozen=True)
class Privacy:
    """A home's choice of ε and of b, the summed change in its readings that ε covers."""

    epsilon: float = math.log(2)
    adjacency_kw: float = 1.0

    def __post_init__(self) -> None:
        for name, value in (("epsilon", self.epsilon), ("adjacency_kw", self.adjacency_kw)):
            if isinstance(value, bool) or not isinstance(value, int | float):
                raise InputError(f"{name} must be a number, not {value!r}")
            if not 0 < value < math.inf:
                raise InputError(f"{name} must be a finite number above zero, not {value}")
        if self.adjacency_kw < 0.001:
            raise InputError("adjacency_kw must be at least 0.001, since readings are whole watts")
        if self.scale_w > MAX_SCALE_W:
            raise InputError(
                f"adjacency_kw / epsilon is above the largest noise scale, {MAX_SCALE_W // 1000} kW"
            )

    @property
    def scale_w(self) -> int:
        """The noise scale b/ε, rounded up so that privacy is never weaker than asked."""
        # Through their decimal text, so that b = 0.1 is 100 W and not a hair more.
        return math.ceil(1000 * Fraction(str(self.adjacency_kw)) / Fraction(str(self.epsilon)))


def new_key() -> bytes:
    """A fresh secret key from the operating system."""
    return secrets.token_bytes(KEY_BYTES)


def simulation_key(seed: int | None) -> bytes:
    """A key that repeats with `seed`, and so protects nothing; a fresh one if `seed` is None."""
    if seed is None:
        return new_key()
    return hashlib.sha256(f"hushmeter simulation {seed}".encode()).digest()


class Mechanism:
    """Adds noise to the readings of a fixed list of meters, each with its own scale."""

    def __init__(self, key: bytes, meters: Ids, scale_w: ArrayLike, interval_s: int) -> None:
        if len(key) != KEY_BYTES:
            raise InputError(f"a key is {KEY_BYTES} bytes long, not {len(key)}")
        scales = np.broadcast_to(scale_w, meters.shape)
        if scales.dtype.kind not in "iu" or ((scales < 1) | (scales > MAX_SCALE_W)).any():
            raise InputError(f"a noise scale is a whole number of watts from 1 to {MAX_SCALE_W}")
        self._aes = Cipher(algorithms.AES(key), modes.ECB()).encryptor()
        self._scales = scales.astype(np.int64)
        self._offsets = rounding_offsets(self._scales)
        self._prefixes = self._absorb(meters, interval_s)

    def privatise(self, time_s: ArrayLike, watts: ArrayLike) -> NDArray[np.int32]:
        """Noisy readings for `watts`, which has a row for each time and a column for each meter."""
        times, true = np.asarray(time_s), np.asarray(watts)
        if times.dtype.kind not in "iu" or true.dtype.kind not in "iu":
            raise InputError("times and readings must be whole seconds and whole watts")
        if times.ndim != 1 or true.shape != (len(times), len(self._scales)):
            raise InputError("readings need a row for each time and a column for each meter")
        if true.size and max(int(true.max()), -int(true.min())) > MAX_TRUE_WATTS:
            raise InputError(f"a reading is beyond the limit of ±{MAX_TRUE_WATTS:,} W")
        noisy = true.astype(np.int32)
        times = times.astype(np.int64)
        rows_at_once = max(1, _CHUNK // max(1, true.shape[1]))
        for row in range(0, len(times), rows_at_once):
            rows = slice(row, row + rows_at_once)
            for column in range(0, true.shape[1], _CHUNK):
                columns = slice(column, column + _CHUNK)
                noisy[rows, columns] += self._draw(times[rows], noisy[rows, columns], columns)
        return noisy

    def noise(self, time_s: int, values: NDArray[np.int64]) -> NDArray[np.int64]:
        """The noise for one value of each meter, which may be far larger than a reading."""
        draws: NDArray[np.int64] = self._draw(np.array([time_s]), values[None], slice(None))[0]
        return draws

    def _draw(
        self, times: NDArray[np.int64], watts: NDArray[np.int32 | np.int64], columns: slice
    ) -> NDArray[np.int64]:
        blocks = np.empty((*watts.shape, 2), dtype="<i8")
        np.bitwise_xor(self._prefixes[0, columns], times[:, None], out=blocks[..., 0])
        np.bitwise_xor(self._prefixes[1, columns], watts, out=blocks[..., 1])
        words = self._encrypt(blocks)
        return discrete_laplace(
            words[..., 0], words[..., 1], self._scales[columns], self._offsets[columns]
        )

    def _absorb(self, meters: Ids, interval_s: int) -> NDArray[np.int64]:
        """The MAC's state after each meter's id, scale and interval length.

        CBC-MAC is a pseudo-random function only on messages of one length, so every id is padded
        to the longest allowed.
        """
        state = np.empty((len(meters), 2), dtype="<i8")
        state[:, 0], state[:, 1] = self._scales, interval_s
        state = self._encrypt(state)
        characters = id_bytes(meters)
        for start in range(0, MAX_ID_BYTES, 16):
            piece = characters[:, start : start + 16]
            state.view(np.uint8)[:, : piece.shape[1]] ^= piece
            state = self._encrypt(state)
        return np.ascontiguousarray(state.T)

    def _encrypt(self, blocks: NDArray[np.int64]) -> NDArray[np.int64]:
        # `update_into` wants room for one block more than it writes.
        out = np.empty(blocks.size + 2, dtype="<i8")
        self._aes.update_into(blocks.reshape(-1).view(np.uint8).data, out.view(np.uint8).data)
        return out[:-2].reshape(blocks.shape)
