"""The NumPy/SciPy chain that aircomp is compared with: batched, single precision, one core.

It is told the timing, reads from memory, and neither searches for bursts nor tests its results.
"""
import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"
# Some hosts pin OpenBLAS to an old kernel, which would flatter us.
os.environ.pop("OPENBLAS_CORETYPE", None)
os.environ.pop("OPENBLAS_L2_SIZE", None)

import time
from collections.abc import Callable

import numpy as np
import scipy.fft
from numpy.typing import NDArray

LENGTH, LEVELS, LAYERS, ITERATIONS = 25, 32, 10, 300
BINS = np.r_[40:64, 1:25]
RNG = np.random.default_rng(0)
INPUT = RNG.standard_normal((2 * LENGTH, LEVELS), np.float32) / LEVELS
FEEDBACK = RNG.standard_normal((LEVELS, LEVELS), np.float32) / LEVELS


def fastest(work: Callable[[], object], repeats: int = 3) -> float:
    """Seconds."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def lista(signals: NDArray[np.complex64]) -> NDArray[np.float32]:
    """In place wherever NumPy allows, and with the cheaper one-sided threshold."""
    drive = signals.view(np.float32) @ INPUT
    counts, pull = np.maximum(drive * np.float32(-0.5) - np.float32(0.01), 0), np.empty_like(drive)
    for _ in range(LAYERS - 1):
        np.matmul(counts, FEEDBACK, out=pull)
        pull += drive
        pull *= np.float32(0.5)
        counts -= pull
        counts -= np.float32(0.01)
        np.maximum(counts, 0, out=counts)
    return counts


def ista(signals: NDArray[np.complex64], codebook: NDArray[np.complex64]) -> NDArray[np.complex64]:
    gram = codebook.conj().T @ codebook
    step = np.float32(1 / np.linalg.eigvalsh(gram)[-1])
    keep, target = np.eye(LEVELS, dtype=np.complex64) - step * gram.T, step * (signals @ codebook.conj())
    estimate, threshold = np.zeros_like(target), step * np.float32(0.03)
    for _ in range(ITERATIONS):
        estimate = estimate @ keep
        estimate += target
        estimate *= 1 - threshold / np.maximum(np.abs(estimate), threshold)
    return estimate


def chain_samples_per_s(antennas: int) -> float:
    """FFT, combining and LISTA, at the best of several batch sizes."""
    block = (LENGTH + 1) * 80
    blocks = 2**24 // antennas // block // 8 * 8
    samples = RNG.standard_normal((blocks, LENGTH + 1, 80, 2 * antennas), np.float32).view(np.complex64)

    def receive(batch: int) -> None:
        for first in range(0, blocks, batch):
            spectra = scipy.fft.fft(samples[first : first + batch, :, 16:], axis=2).transpose(0, 2, 1, 3)
            combined = (spectra[:, :, 1:] @ spectra[:, :, 0, :, None].conj())[:, BINS, :, 0]
            np.rint(lista(np.ascontiguousarray(combined).reshape(-1, LENGTH)))

    return max(samples.size / fastest(lambda: receive(batch)) for batch in (1, 2, 4, 8, 16))


def detector_values_per_s() -> dict[str, float]:
    """Each detector at the best of several batch sizes."""
    codebook = RNG.standard_normal((LENGTH, 2 * LEVELS), np.float32).view(np.complex64)
    codebook /= np.linalg.norm(codebook, axis=0)
    batches = [(RNG.poisson(0.3, (size, LEVELS)) @ codebook.T).astype(np.complex64) for size in (48, 192, 768, 3072)]
    return {
        "lista": max(len(batch) / fastest(lambda: lista(batch), 200) for batch in batches),
        "ista": max(len(batch) / fastest(lambda: ista(batch, codebook)) for batch in batches),
    }
