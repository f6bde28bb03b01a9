"""Laws as numbered blocks of samples. The same number always gives the same block."""

import hashlib
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from jaxswing.checks import host_floats, is_traced
from jaxswing.errors import InputError

Sampler = Callable[[PRNGKeyArray, int], Float[ArrayLike, "count *dim"]]

BLOCK = 2**17
_TRACED = "sampler: depends on a value traced by jit or grad; build the grid outside them"


class Block(NamedTuple):
    """Samples, with the ratio of the law's density to the one that they were drawn from."""

    samples: Float[np.ndarray, "count dim"]
    ratios: Float[np.ndarray, " count"]


class NormalLaw:
    """N(0, I), drawn from Sobol points of the wider normal law that optimal points follow.

    Every cell then gets about as many samples, where plain sampling would starve the tails.
    """

    def __init__(self, dim: int, power: float, seed: int) -> None:
        from scipy.stats import qmc  # Slow to import, and not needed on a cache hit.

        self._digits = (qmc.Sobol(dim, scramble=False).random(BLOCK) * 2**32).astype(np.int64)
        self._variance = 1 + power / dim
        self._seed = seed

    def draw(self, number: int) -> Block:
        from scipy.special import ndtri

        dim = self._digits.shape[1]
        # A random digital shift makes the blocks independent, and each point uniform.
        shift = np.random.default_rng([self._seed, number]).integers(2**32, size=dim)
        normal = ndtri(((self._digits ^ shift) + 0.5) / 2**32)
        exponent = (1 - self._variance) * np.einsum("ij,ij->i", normal, normal) / 2
        return Block(self._variance**0.5 * normal, self._variance ** (dim / 2) * np.exp(exponent))


class SampledLaw:
    """The law of a caller's sampler, whose every block is checked and fingerprinted."""

    def __init__(self, sampler: Sampler, dim: int, seed: int) -> None:
        self._sampler, self._dim, self._seed = sampler, dim, seed
        self._x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
        self._digests: dict[int, bytes] = {}
        self.repeatable = True

    def draw(self, number: int) -> Block:
        # The optimiser works in float64, but the sampler runs in its author's precision.
        with jax.enable_x64(self._x64):
            key = jax.random.fold_in(jax.random.key(np.uint32(self._seed)), number)
            try:
                samples = self._checked(self._sampler(key, BLOCK))
            except jax.errors.UnexpectedTracerError as error:
                raise InputError(_TRACED) from error
        digest = hashlib.sha256(samples.tobytes()).digest()
        repeated = any(seen == digest for other, seen in self._digests.items() if other != number)
        if repeated and np.ptp(samples, axis=0).any():
            raise InputError("sampler: returned the same samples for two keys; it must use its key")
        self.repeatable &= self._digests.setdefault(number, digest) == digest
        return Block(samples, np.ones(BLOCK))

    def fingerprint(self, numbers: Iterable[int]) -> str:
        """A hash of the samples in these blocks."""
        digest = hashlib.sha256()
        for number in numbers:
            self.draw(number)
            digest.update(self._digests[number])
        return digest.hexdigest()[:32]

    def _checked(self, result: object) -> Float[np.ndarray, "count dim"]:
        if is_traced(result):
            raise InputError(_TRACED)
        samples = host_floats("sampler's output", result)
        wanted = (BLOCK, self._dim)
        if samples.shape != wanted and (self._dim, samples.shape) != (1, (BLOCK,)):
            raise InputError(
                f"sampler: expected shape (count, dim) = {wanted}, got {samples.shape}"
            )
        return samples.reshape(wanted)


class Schedule(NamedTuple):
    """The blocks that each stage draws. Block 0 places the first points."""

    plain: bool
    descent: range
    polish: list[range]
    measure: range

    @classmethod
    def of(cls, size: int, *, plain: bool) -> "Schedule":
        """Plain sampling is noisier than `NormalLaw`'s, and gets twice as many blocks."""
        unit = min(-(-size // 256), 6) * (2 if plain else 1)
        descent = range(1, 1 + 8 * unit)
        polish = [range(descent.stop + k * unit, descent.stop + (k + 1) * unit) for k in range(2)]
        measure = range(polish[-1].stop, polish[-1].stop + 4 * unit)
        return cls(plain, descent, polish, measure)
