"""Works the paper's stages out in NumPy, from their equations alone, and prints inputs and results as JSON.

tests/data/paper-vectors.json is its output, and tests/cli/stages.rs holds the crate to it.
"""

import json
from pathlib import Path

import numpy as np
from scipy.optimize import nnls

L, Q, K, M, SLOTS, NOISE, RHO, ITERATIONS = 6, 8, 3, 6, 48, 0.05, 0.04, 50
rng = np.random.default_rng(11)


def word(stream, index):
    x = (stream * 2**48 + index + 1) * 0x9E3779B97F4A7C15 % 2**64
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    x = (x ^ x >> 27) * 0x94D049BB133111EB % 2**64
    return x ^ x >> 31


def gaussian_entry(position, level):
    u, v = ((half + 0.5) / 2**32 for half in divmod(word(20, level * 2**16 + position), 2**32))
    return np.sqrt(-np.log(u)) * np.exp(2j * np.pi * v)


def normal(*shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def lmmse(pilot, carriers):
    neighbours = (pilot[:, 1:] * pilot[:, :-1].conj())[:, np.diff(carriers) == 1]
    ramp = np.exp(1j * np.angle(neighbours.sum()) * carriers)
    basis = np.linalg.qr(np.polynomial.chebyshev.chebvander(carriers / 24, 31))[0]
    coefficients = (pilot / ramp) @ basis
    energies = (abs(coefficients) ** 2).sum(0)
    noise = ((abs(pilot) ** 2).sum() - energies.sum()) / (SLOTS - 32)
    terms = 1 + np.argmax(np.cumsum([0, *(energies[1:] - noise * (2 + 2 / M))]))
    return (coefficients * np.maximum(1 - noise / energies, 0))[:, :terms] @ basis[:, :terms].T * ramp


def shrink(z, threshold):
    return z * np.maximum(1 - threshold / np.maximum(abs(z), 1e-30), 0)


def ista(codebook, y):
    step, z = 1 / np.linalg.norm(codebook, 2) ** 2, np.zeros((Q, SLOTS), complex)
    for _ in range(ITERATIONS):
        z = shrink(z - step * codebook.conj().T @ (codebook @ z - y), step * RHO)
    return z.real


def lista(y):
    weights = json.loads((Path(__file__).parent / "data/lista-v1.json").read_text())
    parts, z = np.stack([y.real, y.imag], 1).reshape(2 * L, SLOTS), np.zeros((Q, SLOTS))
    for step, threshold in zip(weights["mu"], weights["beta"], strict=True):
        z = shrink(z - step * (np.array(weights["b"]) @ z + np.array(weights["a"]) @ parts), threshold)
    return z


def constrained(codebook, y):
    matrix = np.vstack([codebook.real, codebook.imag, np.full(Q, 1e4)])
    return np.array([nnls(matrix, np.r_[slot.real, slot.imag, 1e4 * K])[0] for slot in y.T]).T


def main():
    codebook = np.array([[gaussian_entry(position, level) for level in range(Q)] for position in range(L)])
    codebook /= np.linalg.norm(codebook, axis=0)
    carriers = np.r_[-24:0, 1:25]
    channels = sum(normal(M, K, 1) * np.exp(-2j * np.pi * carriers * delay / 64) for delay in (0.5, 2))
    levels = rng.integers(Q, size=(K, SLOTS))
    pilot = (channels.sum(1) + np.sqrt(NOISE) * normal(M, SLOTS)).round(3)
    data = np.einsum("mks,lks->lms", channels, np.sqrt(L) * codebook[:, levels])
    data = (data + np.sqrt(NOISE) * normal(L, M, SLOTS)).round(3)
    gain = (abs(pilot) ** 2).sum(0) - M * NOISE
    y = K * np.einsum("lms,ms->ls", data, pilot.conj()) / (gain * np.sqrt(L))
    arrays = {
        "codebook": codebook,
        "pilot": pilot,
        "data": data,
        "lmmse": lmmse(pilot, carriers),
        "combined": y,
        "combined_noise": K**2 * NOISE * (abs(pilot) ** 2).sum(0) / (gain**2 * L),
        "matched_filter": (codebook.conj().T @ y).real,
        "ista": ista(codebook, y),
        "lista": lista(y),
        "constrained": constrained(codebook, y),
        "means": -1 + 2 * np.arange(Q) @ ista(codebook, y) / (K * (Q - 1)),
    }
    flat = {name: np.ascontiguousarray(array).view(float).ravel().round(5).tolist() for name, array in arrays.items()}
    print(json.dumps(flat, separators=(",", ":")))


if __name__ == "__main__":
    main()
