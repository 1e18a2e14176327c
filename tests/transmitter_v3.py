"""What version 3 of docs/air-interface.md adds to `transmitter`: keys, marks and a network id."""

import struct
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from transmitter import Symbols, codeword, crc, header_symbols, modulate, sign, word


@dataclass
class Format:
    length: int
    levels: int
    training: int
    ends: tuple[float, float]
    network: int


def burst(round_: int, codewords: NDArray[np.int64], form: Format, rng: np.random.Generator) -> Symbols:
    """A keyed frame. `codewords` holds a level or a mark for each slot."""
    range_bits = int.from_bytes(struct.pack(">ff", *form.ends), "big")
    sizes = f"{form.length - 1:010b}{form.levels - 1:010b}{len(codewords) - 1:016b}{form.training:09b}"
    format_bits = f"{sizes}0000{range_bits:064b}{form.network:013b}1"
    round_bits = f"{round_:024b}"

    a, b = int(rng.integers(2**14)), int(rng.integers(2**6))
    lane_signs = np.array([sign((word(6, a) ^ word(7, b)) >> lane) for lane in range(48)])
    masks = np.array([sign((a & word(5, index)).bit_count()) for index in range(2 * form.training)])
    payload = list(np.outer(masks[0::2] + 1j * masks[1::2], lane_signs) / np.sqrt(2))

    padded = np.concatenate([codewords, rng.integers(0, form.levels, -len(codewords) % 48)])
    for block in padded.reshape(-1, 48):
        payload.append(np.ones(48))
        for symbol in np.sqrt(form.length) * np.array([codeword(int(own), form.length) for own in block]).T:
            payload.append(symbol * 1j ** (word(14, (64 * a + b) << 24 | len(payload)) % 4))

    tie = crc(format_bits + round_bits)
    signed = [symbol * sign(word(8, tie << 24 | index)) for index, symbol in enumerate(payload)]
    sync = np.array([sign(word(2, 2 * lane)) + 1j * sign(word(2, 2 * lane + 1)) for lane in range(48)]) / np.sqrt(2)
    header = header_symbols(f"0011{round_bits}{0:07b}{format_bits}")
    return np.concatenate([modulate(sync, 320), *map(modulate, [*header, *signed])])
