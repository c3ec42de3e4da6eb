"""Draws that are a pure function of the seed and of what they are drawn for."""

import zlib

import numpy as np
from scipy.special import ndtri

from pyomo_probit.arrays import Array
from pyomo_probit.runtime.kernels import kernel

QUANTILES = ndtri((np.arange(2**16) + 0.5) / 2**16).astype(np.float32)
"""A uniform 16-bit integer indexes a standard normal."""


def stream(seed: int, purpose: str, *numbers: int) -> np.uint64:
    """The key of an independent stream of draws."""
    return np.random.SeedSequence([seed, zlib.crc32(purpose.encode()), *numbers]).generate_state(
        1, np.uint64
    )[0]


@kernel
def mix(key: np.uint64, number: int) -> np.uint64:
    """Output `number` of the SplitMix64 generator that starts at `key`."""
    bits = key + (np.uint64(number) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def next_prime(number: int) -> int:
    while number > 3 and not (number % np.arange(2, int(number**0.5) + 1)).all():
        number += 1
    return number


@kernel
def lattice(key: np.uint64, draws: int, links: int) -> tuple[Array, Array]:
    """A random rank-one lattice, as a step and a shift per link in units of 2**-32.

    With a prime number of draws, each link visits each of that many equally likely strata once,
    in its own order: a Latin hypercube that needs no storage. Two links with equal or opposite
    steps would move in lockstep, so steps are dealt from a shuffled pack, and repeat only when it runs out.
    """
    step, shift = np.empty(links, np.uint32), np.empty(links, np.uint32)
    for link in range(links):
        step[link] = 0
        shift[link] = mix(key, link)
    pack = np.arange(1, draws // 2 + 1)
    for link in range(links if len(pack) else 0):
        bits = np.int64(mix(key, link) >> np.uint64(32))
        top = link % len(pack)
        dealt = top + (bits >> 1) % (len(pack) - top)
        pack[top], pack[dealt] = pack[dealt], pack[top]
        step[link] = ((pack[top] if bits & 1 else draws - pack[top]) << 32) // draws
    return step, shift


@kernel
def quantile(quantiles: Array, step: np.uint32, shift: np.uint32, draw: int) -> float:
    """The value that a link's lattice picks in this draw, from equally likely ones."""
    uniform = np.uint64(np.uint32(shift + np.uint32(draw) * step))
    return quantiles[uniform * np.uint64(len(quantiles)) >> np.uint64(32)]
