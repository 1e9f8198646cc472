"""Resting-state studies with overlapping networks, artefacts, motion and dropout."""

from functools import partial
from typing import NamedTuple

import numpy as np

from lica_nipype.arrays import FloatArray
from lica_nipype.errors import InputError
from lica_nipype.simulate import nuisance, randomness
from lica_nipype.simulate.anatomy import NETWORKS, Brain, Node, brain
from lica_nipype.simulate.cohort import MONTHS_BETWEEN_VISITS, Slot, choose_groups, enrol
from lica_nipype.simulate.confounds import confounds_table, tissue_voxels
from lica_nipype.simulate.grayordinates import grayordinate_brain, standard_grid, with_deep_nodes
from lica_nipype.simulate.options import RealisticOptions
from lica_nipype.simulate.randomness import Level, stream, with_random_phases
from lica_nipype.simulate.scanner import LEVEL, Scanner
from lica_nipype.simulate.study import Scan, Study

# Signal sizes are standard deviations in image units, where the baseline is about 1000.
PERCENT = 10.0
NETWORK_SIGNAL = 0.8 * PERCENT
GLOBAL_SIGNAL = 0.3 * NETWORK_SIGNAL
ARTEFACT_SIGNAL = 1.2 * PERCENT
JERK_SIGNAL_PER_MM = 2.0 * PERCENT
DRIFT = 0.003
UNCORRECTED_MOTION = 0.3
NODE_SIGMA_MM = 15.0
NOISE_FWHM_MM = 7.0
TEXTURE_FWHM_MM = 16.0
NOISE_MEMORY_SECONDS = 1.5
GLOBAL_UNEVENNESS = 0.3
COIL_FWHM_MM = 80.0
PLACE_IN_COIL = 0.03
"""The SD of the log gain that comes from where the head lies in the coil at a visit."""


class Variability(NamedTuple):
    """Standard deviations of what varies at one level."""

    shift_mm: float  # a node's place, along each axis
    gain: float  # a node's height
    texture: float  # a smooth field that multiplies the map
    log_amplitude: float  # a time course's size
    loading: float  # the factor loadings behind connectivity


BETWEEN_PEOPLE = Variability(3.0, 0.15, 0.15, 0.2, 0.12)
BETWEEN_VISITS = Variability(1.0, 0.08, 0.08, 0.1, 0.06)
SHIFT_MM = float(np.hypot(BETWEEN_PEOPLE.shift_mm, BETWEEN_VISITS.shift_mm))
# Loadings this short keep a correlation matrix positive definite under any planted change.
_LONGEST_LOADINGS = 0.67
_LARGEST_CORRELATION_CHANGE = 0.54


class _Traits(NamedTuple):
    """One draw of everything in `Variability`."""

    shift_mm: FloatArray  # (q, 3 nodes, 2 sides, 3 axes)
    gain: FloatArray  # (q, 3 nodes)
    texture: FloatArray  # (q, V)
    log_amplitude: FloatArray  # (q,)
    loading: FloatArray  # (q, 2)


def _node_map(anatomy: Brain, node: Node, shifts: FloatArray, blur_mm: float = 0.0) -> FloatArray:
    """Return the map of a node moved by `shifts`, averaged over Gaussian shifts of SD `blur_mm`."""
    sides = (1, -1) if node.paired else (1,)
    sigma = NODE_SIGMA_MM / len(sides) ** (1 / 3)  # A pair has the volume of a single node.
    width = float(np.hypot(sigma, blur_mm))
    centres = [np.array([side * node.x, node.y, node.z]) for side in sides]
    blobs = [anatomy.blob(centre + shifts[n], width) for n, centre in enumerate(centres)]
    return np.sum(blobs, axis=0) * np.float32((sigma / width) ** 3) * anatomy.reach(node)


class _ScanMaker:
    """Makes any scan of one study from its seed alone."""

    def __init__(self, options: RealisticOptions, slots: list[Slot], n_groups: int) -> None:
        self.options, self.slots, self.n_groups = options, slots, n_groups
        is_cifti = options.file_format == "cifti"
        self.brain = grayordinate_brain() if is_cifti else brain(options.voxel_size)
        self.networks = (with_deep_nodes(NETWORKS) if is_cifti else NETWORKS)[: options.n_networks]
        expected = partial(_node_map, self.brain, shifts=np.zeros((2, 3)), blur_mm=SHIFT_MM)
        self.expected_nodes = np.array([list(map(expected, x.nodes)) for x in self.networks])
        # A node's core is where it has at least half its height.
        relative = self.expected_nodes / self.expected_nodes.max(axis=2, keepdims=True)
        self.cores = np.where(relative.max(axis=1) >= 0.5, relative.argmax(axis=1) + 1, 0)
        # The planted loss skips the other two nodes' cores, so that they have no effect at all.
        self.falls = self.cores[0] <= 1
        self.tissues = tissue_voxels(self.brain, self.expected_nodes.sum(axis=1))
        self.noise = self.brain.field(NOISE_FWHM_MM, is_noise=True)
        self.texture = self.brain.field(TEXTURE_FWHM_MM)
        self.coil = self.brain.field(COIL_FWHM_MM)
        self.scanner = Scanner(self.brain) if options.scanner else None
        self.mean = LEVEL * self.scanner.gain if self.scanner else self.brain.plain_mean
        self.motion_patterns = self.brain.motion_patterns(self.mean)

    def _traits(self, rng: np.random.Generator, sd: Variability) -> _Traits:
        count = len(self.networks)
        return _Traits(
            rng.normal(0, sd.shift_mm, (count, 3, 2, 3)),
            rng.normal(0, sd.gain, (count, 3)),
            self.texture.draw(rng, count) * sd.texture,
            rng.normal(0, sd.log_amplitude, count),
            rng.normal(0, sd.loading, (count, 2)),
        )

    def _elapsed(self, slot: Slot) -> float:
        """Return the share of the study that has passed: 0 at baseline, 1 at the last due date."""
        return slot.months / (MONTHS_BETWEEN_VISITS * max(1, self.options.n_visits - 1))

    def _dose(self, slot: Slot) -> float:
        """Return a scan's share of the planted effects. It is 1 for the last group's last visit."""
        return self._elapsed(slot) * slot.group / max(1, self.n_groups - 1)

    def _maps(self, slot: Slot, traits: _Traits, slopes: FloatArray) -> FloatArray:
        nodes = np.empty_like(self.expected_nodes)
        for index, number in np.ndindex(nodes.shape[:2]):
            node = self.networks[index].nodes[number]
            nodes[index, number] = _node_map(self.brain, node, traits.shift_mm[index, number])
        nodes *= (1 + traits.gain + slopes * self._elapsed(slot)).astype(np.float32)[..., None]
        nodes *= 1 + traits.texture[:, None]
        if slot.group == 1:
            # Wider shifts would blur the group's mean map, and a null test would not be null.
            nodes += (self.options.spread - 1) * (nodes - self.expected_nodes)
        nodes[0, 0, self.falls] *= max(0.0, 1 - self.options.effect * self._dose(slot))
        return nodes.sum(axis=1)

    def _correlations(self, slot: Slot, traits: _Traits) -> FloatArray:
        loadings = np.array([network.loadings for network in self.networks]) + traits.loading
        lengths = np.linalg.norm(loadings, axis=1, keepdims=True)
        loadings /= np.maximum(1, lengths / _LONGEST_LOADINGS)
        correlations = loadings @ loadings.T
        np.fill_diagonal(correlations, 1)
        if fall := self.options.connectivity_effect * self._dose(slot):
            limit = _LARGEST_CORRELATION_CHANGE
            correlations[[2, 3], [3, 2]] -= np.clip(fall, -limit, limit)
        return correlations

    def _time_courses(self, rng: np.random.Generator, slot: Slot, traits: _Traits) -> FloatArray:
        options = self.options
        spectra = randomness.network_spectra(rng, options)
        series = with_random_phases(rng, spectra, options.n_volumes)
        series = series @ np.linalg.cholesky(self._correlations(slot, traits)).T
        amplitudes = NETWORK_SIGNAL * np.exp(traits.log_amplitude)
        amplitudes[1:2] *= max(0.0, 1 - options.strength_effect * self._dose(slot))
        return (series * amplitudes).astype(np.float32)

    def _baseline_course(self, rng: np.random.Generator) -> FloatArray:
        """Draw the baseline's course (T, 1): bright dummy volumes, then scanner drift."""
        course = 1 + rng.normal(0, DRIFT) * np.linspace(-1, 1, self.options.n_volumes)
        course[: self.options.dummy_scans] += 0.2 * 0.5 ** np.arange(self.options.dummy_scans)
        return course[:, None]

    def _background(
        self, rng: np.random.Generator, restlessness: float, noise_level: float
    ) -> tuple[FloatArray, list[tuple[FloatArray, FloatArray]], FloatArray]:
        """Draw noise (T, V), structured nuisance as (time courses, maps) pairs, and motion."""
        options, anatomy = self.options, self.brain
        noise = self.noise.draw(rng, options.n_volumes)
        memory = float(np.exp(-options.repetition_time / NOISE_MEMORY_SECONDS))
        randomness.autoregress(noise, memory)
        noise *= noise_level * PERCENT * (self.scanner.noise if self.scanner else 1)
        series, maps = nuisance.artefacts(rng, anatomy, options.n_volumes, options.n_artefacts)
        gain = self.scanner.gain if self.scanner else 1  # All is multiplied by it in the end.
        sources = [(self._baseline_course(rng), self.mean[None] / gain)]
        sources.append((series * ARTEFACT_SIGNAL * options.artefact_strength, maps))
        motion, jerks = nuisance.head_motion(rng, options.n_volumes, restlessness)
        sources.append((motion * UNCORRECTED_MOTION, self.motion_patterns / gain))
        # Each jerk dims its volume in a pattern of its own, which no regressor can remove.
        spoiled = np.flatnonzero(jerks)
        sizes = JERK_SIGNAL_PER_MM * jerks[spoiled, None]
        noise[spoiled] += sizes * (self.texture.draw(rng, len(spoiled)) - 0.5)
        return noise, sources, motion

    def _global_signal(self, slot: Slot) -> tuple[FloatArray, FloatArray]:
        """Draw a slow brain-wide time course (T, 1) and its map (1, V), which varies by person."""
        options, level = self.options, Level.GLOBAL_SIGNAL
        unevenness = self.texture.draw(stream(options.seed, level, slot.person), 1)
        run = stream(options.seed, level, slot.person, slot.visit, slot.run)
        spectrum = randomness.resting_spectrum(options.n_volumes, options.repetition_time)[:, None]
        course = with_random_phases(run, spectrum, options.n_volumes)
        return GLOBAL_SIGNAL * course, 1 + GLOBAL_UNEVENNESS * unevenness

    def _coil_field(self, rng: np.random.Generator, deviation: float) -> FloatArray:
        """Draw a smooth gain (V,) whose logarithm has this standard deviation across the brain."""
        field = self.coil.draw(rng, 1)[0]
        return np.exp(deviation * (field - field.mean()) / field.std())

    def _gain(self, slot: Slot) -> FloatArray:
        """Return what multiplies all of a visit's signals (V,): the mean image, and the coil."""
        options, gain = self.options, np.ones_like(self.mean)
        if self.scanner:
            visit = stream(options.seed, Level.COIL, slot.person, slot.visit)
            gain *= self.scanner.gain * self._coil_field(visit, PLACE_IN_COIL)
        if options.coil_visit == slot.visit + 1:
            gain *= self._coil_field(stream(options.seed, Level.COIL), options.coil_change)
        return gain

    def _is_poor(self, slot: Slot) -> bool:
        visit, group = self.options.poor_visit, self.options.poor_group
        return visit in (0, slot.visit + 1) and group in (0, slot.group + 1)

    def __call__(self, index: int) -> Scan:
        slot, options = self.slots[index], self.options
        person = stream(options.seed, Level.PERSON, slot.person)
        visit = stream(options.seed, Level.VISIT, slot.person, slot.visit)
        run = stream(options.seed, Level.RUN, slot.person, slot.visit, slot.run)
        lasting, passing = self._traits(person, BETWEEN_PEOPLE), self._traits(visit, BETWEEN_VISITS)
        traits = _Traits(*map(np.add, lasting, passing))
        slopes = options.slope_spread * person.standard_normal(traits.gain.shape)
        maps = self._maps(slot, traits, slopes)
        time_courses = self._time_courses(run, slot, traits)
        restlessness, is_poor = options.motion * person.lognormal(0, 0.5), self._is_poor(slot)
        noise_level = options.noise * (options.poor_noise if is_poor else 1)
        bold, sources, motion = self._background(run, restlessness, noise_level)
        if options.global_signal:
            sources.append(self._global_signal(slot))
        if self.scanner:
            own = stream(options.seed, Level.SCANNER, slot.person, slot.visit, slot.run)
            textures = self.texture.draw(stream(options.seed, Level.SCANNER, slot.person), 2)
            series, places = self.scanner.artefacts(own, options.n_volumes, textures)
            sources.append((series * options.noise * PERCENT * options.artefact_strength, places))
        all_series, all_maps = zip((time_courses, maps), *sources, strict=True)
        bold += np.hstack(all_series, dtype=np.float32) @ np.vstack(all_maps)
        bold *= self._gain(slot)
        if is_poor:
            kept = slice(options.poor_volumes)
            bold, motion, time_courses = bold[kept], motion[kept], time_courses[kept]
        return Scan(bold, maps, time_courses, confounds_table(bold, motion, self.tissues, options))


def realistic_study(preset: str, options: RealisticOptions) -> Study:
    """Build a study of the `realistic` or `adni` preset."""
    groups = choose_groups(preset, options)
    if options.poor_group > len(groups):
        raise InputError(
            f"--poor-group is {options.poor_group}: choose one of the {len(groups)} groups."
        )
    slots, table = enrol(preset, options, groups, options.n_visits)
    maker = _ScanMaker(options, slots, len(groups))
    expected, nodes = maker.expected_nodes, maker.cores
    beta_maps = np.zeros((options.n_visits, *nodes.shape), np.float32)
    if len(groups) > 1:
        losses = np.linspace(0, options.effect, options.n_visits)
        beta_maps[:, 0] -= np.outer(losses, expected[0, 0] * maker.falls)
    return Study(
        preset=preset,
        options=options,
        mask=maker.brain.mask,
        affine=maker.brain.affine,
        table=table,
        network_names=tuple(network.name for network in maker.networks),
        population_maps=expected.sum(axis=1),
        nodes=nodes,
        changed=(nodes == 1) & (beta_maps[-1] != 0),
        beta_maps=beta_maps,
        make_scan=maker,
        grayordinates=standard_grid().axis if options.file_format == "cifti" else None,
    )
