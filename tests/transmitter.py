"""A second transmitter, which follows docs/air-interface.md and shares no code with aircomp."""
import struct

import numpy as np
from numpy.typing import NDArray

Symbols = NDArray[np.complex128]
LANES = np.arange(48)
BINS = np.r_[40:64, 1:25]


def word(stream: int, index: int) -> int:
    x = ((stream << 48) + index + 1) * 0x9E3779B97F4A7C15 % 2**64
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    x = (x ^ x >> 27) * 0x94D049BB133111EB % 2**64
    return x ^ x >> 31


def sign(number: int) -> int:
    return 1 - 2 * (number & 1)


def modulate(symbol: Symbols, length: int = 80) -> Symbols:
    spectrum = np.zeros(64, complex)
    spectrum[BINS] = symbol * np.exp(1j * np.pi * LANES**2 / 48)
    return 0.15 / np.sqrt(48) * 64 * np.fft.ifft(spectrum)[(np.arange(length) - 16) % 64]


def crc(bits: str) -> int:
    register = 0
    for first in range(0, len(bits), 8):
        register ^= int(bits[first : first + 8], 2) << 16
        for _ in range(8):
            register = register << 1 ^ (0x1864CFB if register >> 23 else 0)
    return register


def header_symbols(bits: str) -> Symbols:
    register, parts = 0, np.zeros(384)
    for step, bit in enumerate(f"{bits}{crc(bits):024b}000000"):
        register = register >> 1 | int(bit) << 6
        for which, generator in enumerate((0o171, 0o133)):
            place = 107 * (2 * step + which) % 384
            parts[place] = sign((register & generator).bit_count()) * sign(word(4, place)) / np.sqrt(2)
    return parts.reshape(4, 2, 48)[:, 0] + 1j * parts.reshape(4, 2, 48)[:, 1]


def training_symbols(count: int, rng: np.random.Generator) -> Symbols:
    codeword, variant = int(rng.integers(2**14)), int(rng.integers(2**6))
    signs = [sign((word(6, codeword) ^ word(7, variant)) >> lane) for lane in range(48)]
    parts = np.array([sign((codeword & word(5, index)).bit_count()) for index in range(2 * count)])
    return np.outer(parts[0::2] + 1j * parts[1::2], signs) / np.sqrt(2)


def codeword(level: int, length: int) -> Symbols:
    words = [word(20, level << 16 | position) for position in range(length)]
    high, low = ((np.array([bits >> shift & 0xFFFFFFFF for bits in words]) + 0.5) / 2**32 for shift in (32, 0))
    entries = np.sqrt(-np.log(high)) * np.exp(2j * np.pi * low)
    return entries / np.linalg.norm(entries)


def burst(
    round_: int, levels: NDArray[np.int64], length: int, level_count: int, training: int, ends: tuple[float, float], rng: np.random.Generator
) -> Symbols:
    range_bits = int.from_bytes(struct.pack(">ff", *ends), "big")
    format_bits = f"{length - 1:010b}{level_count - 1:012b}{len(levels) - 1:016b}{training:09b}0000{range_bits:064b}"
    payload = list(training_symbols(training, rng))
    padded = np.concatenate([levels, rng.integers(0, level_count, -len(levels) % 48)])
    for block in padded.reshape(-1, 48):
        payload += [np.ones(48), *np.sqrt(length) * np.array([codeword(int(level), length) for level in block]).T]
    signed = [symbol * sign(word(8, crc(format_bits) << 24 | index)) for index, symbol in enumerate(payload)]
    sync = np.array([sign(word(2, 2 * lane)) + 1j * sign(word(2, 2 * lane + 1)) for lane in range(48)]) / np.sqrt(2)
    header = header_symbols(f"0001{round_:032b}{0:011b}{format_bits}")
    return np.concatenate([modulate(sync, 320), *map(modulate, [*header, *signed])])
