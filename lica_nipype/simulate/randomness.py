"""Independent random streams, and smooth random images and time courses drawn from them."""

from enum import IntEnum

import numpy as np

from lica_nipype.arrays import BoolArray, FloatArray, blocks
from lica_nipype.simulate.options import Options

FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))
_VOXELS_PER_BLOCK = 2**18


class Level(IntEnum):
    """What a random stream is for. Separate streams let an option change only what it names."""

    POPULATION = 0
    COVARIATES = 1
    ATTENDANCE = 2
    PERSON = 3
    VISIT = 4
    RUN = 5
    GLOBAL_SIGNAL = 6
    SCANNER = 7
    COIL = 8


def stream(seed: int, level: Level, *key: int) -> np.random.Generator:
    """Return the random generator for one level and `key`, such as a person and a visit."""
    sequence = np.random.SeedSequence(seed, spawn_key=(int(level), *map(int, key)))
    return np.random.Generator(np.random.SFC64(sequence))


def _kernel(length: int, sigma: float) -> FloatArray:
    distance = np.subtract.outer(np.arange(length), np.arange(length))
    weights = np.exp(-0.5 * (distance / max(sigma, 1e-3)) ** 2)
    # Subnormal products would make the smoothing many times slower.
    return np.where(weights > 1e-4, weights, 0).astype(np.float32)


class SmoothField:
    """Gaussian random images on a mask, with unit variance at every voxel."""

    def __init__(self, mask: BoolArray, fwhm_in_voxels: tuple[float, float, float]) -> None:
        box = mask[tuple(slice(axis.min(), axis.max() + 1) for axis in np.nonzero(mask))]
        self._inside = np.flatnonzero(box)
        # Voxels outside the mask read one extra column, which holds zero.
        self._source = np.full(box.size, len(self._inside))
        self._source[self._inside] = np.arange(len(self._inside))
        self._kernels = [
            _kernel(length, fwhm / FWHM_PER_SIGMA)
            for length, fwhm in zip(box.shape, fwhm_in_voxels, strict=True)
        ]
        ones = np.ones((1, len(self._inside) + 1), np.float32)
        self._scale = self._smooth(ones, [kernel**2 for kernel in self._kernels]) ** -0.5

    def _smooth(self, padded: FloatArray, kernels: list[FloatArray]) -> FloatArray:
        along_x, along_y, along_z = kernels
        count = len(padded)
        padded[:, -1] = 0
        box = padded.take(self._source, axis=1, mode="clip")
        box = box.reshape(-1, len(along_z)) @ along_z
        box = along_y @ box.reshape(-1, len(along_y), len(along_z))
        box = along_x @ box.reshape(count, len(along_x), -1)
        return box.reshape(count, -1).take(self._inside, axis=1, mode="clip")

    def draw(self, rng: np.random.Generator, count: int) -> FloatArray:
        """Draw `count` independent images, as (count, V) float32."""
        images = np.empty((count, len(self._inside)), np.float32)
        for block in blocks(count, _VOXELS_PER_BLOCK // len(self._source)):
            shape = (block.stop - block.start, len(self._inside) + 1)
            white = rng.standard_normal(shape, dtype=np.float32)
            np.multiply(self._smooth(white, self._kernels), self._scale, out=images[block])
        return images


def autoregress(innovations: FloatArray, correlation: float) -> FloatArray:
    """Turn independent rows into a stationary AR(1) series of the same variance, in place."""
    innovations[1:] *= (1 - correlation**2) ** 0.5
    for row in range(1, len(innovations)):
        innovations[row] += correlation * innovations[row - 1]
    return innovations


def resting_spectrum(n_volumes: int, repetition_time: float) -> FloatArray:
    """Return a resting network's amplitude by frequency. Most power is from 0.01 to 0.1 Hz."""
    hertz = np.fft.rfftfreq(n_volumes, repetition_time)
    return hertz / np.hypot(hertz, 0.01) / np.hypot(1, (hertz / 0.08) ** 2)


def network_spectra(rng: np.random.Generator, options: Options) -> FloatArray:
    """Draw each network's amplitudes (frequencies, q) around the resting spectrum."""
    spectrum = resting_spectrum(options.n_volumes, options.repetition_time)
    return spectrum[:, None] * rng.rayleigh(size=(len(spectrum), options.n_networks))


def with_random_phases(rng: np.random.Generator, spectra: FloatArray, length: int) -> FloatArray:
    """Draw time courses (length, k) of mean 0 and variance 1 from amplitudes (frequencies, k)."""
    phases = np.exp(2j * np.pi * rng.random(spectra.shape))
    series = np.fft.irfft(spectra * phases, length, axis=0)
    series -= series.mean(axis=0)
    return series / series.std(axis=0)
