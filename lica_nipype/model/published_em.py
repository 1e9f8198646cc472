"""The paper's exact EM (Algorithm 1) and subspace EM (section 2.4).

Given the orthogonal mixing matrices, each component of each voxel is a scalar random-intercept
model, so sums over each person's scans replace the appendix's qNK x qNK matrices.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lica_nipype.arrays import FloatArray, Stack, cross, parallel_map
from lica_nipype.model.iteration import Checkpoints, Convergence, has_settled, nearest_orthonormal
from lica_nipype.model.mixture import Mixture, maximise, source_posterior
from lica_nipype.model.subjects import Subjects
from lica_nipype.model.variances import Variances
from lica_nipype.progress import Ticker

TOLERANCE = 1e-4


@dataclass(frozen=True)
class Parameters:
    """The model's parameters, which the paper calls Theta."""

    mixing: FloatArray
    """(scans, q, q) orthogonal: A."""
    effects: FloatArray
    """(p, q, voxels): C, the visit and covariate effects."""
    variances: Variances
    noise_variance: float
    """sigma0^2. Only its sum with tau^2 is identified, so it stays at its PPCA value."""
    mixture: Mixture

    def arrays(self) -> dict[str, Any]:
        """Return the parameters by name, as a checkpoint stores them."""
        own = {name: getattr(self, name) for name in ("mixing", "effects", "noise_variance")}
        return own | vars(self.variances) | vars(self.mixture)

    @classmethod
    def from_arrays(cls, saved: dict[str, Any]) -> "Parameters":
        variances = Variances(saved["subject"], saved["scan"])
        mixture = Mixture(saved["weights"], saved["means"], saved["variances"])
        noise = float(saved["noise_variance"])
        return cls(saved["mixing"], saved["effects"], variances, noise, mixture)

    def relative_change(self, old: "Parameters") -> float:
        """Return the change that stops Algorithm 1. C counts per voxel, so it cannot outweigh A."""
        change = size = 0.0
        for (name, new), previous in zip(self.arrays().items(), old.arrays().values(), strict=True):
            weight = 1 / new.shape[2] if name == "effects" else 1
            step = new - previous
            change += weight * float(np.vdot(step, step))
            size += weight * float(np.vdot(previous, previous))
        return float(np.sqrt(change / size))


@dataclass(frozen=True)
class Problem:
    """The data of a fit, cut into blocks of voxels."""

    data: Stack
    """(blocks, scans * q, voxels in a block): Y of Eq. 16. The last block may end in padding."""
    blocks: list[slice]
    design: FloatArray
    """(scans, p) without the intercept."""
    subjects: Subjects
    mean_limits: FloatArray
    subspace: bool


class Iteration:
    """One E-step over all voxels, and the M-step that follows from it."""

    def __init__(self, problem: Problem, parameters: Parameters) -> None:
        self.problem, self.old = problem, parameters
        self.n_visits = problem.subjects.n_visits[:, None]
        subject, scan = parameters.variances.subject, parameters.variances.scan
        self.precision = 1 / (subject + scan / self.n_visits)
        """(subjects, q) the precision of a person's mean residual as a measure of s0."""
        self.own_share = subject * self.precision
        self.data_share = 1 - parameters.noise_variance / float(scan[0])
        self.solver = np.linalg.pinv(problem.design)
        self.effects = np.empty_like(parameters.effects)
        self.estimates: FloatArray = np.empty(parameters.effects.shape[1:])
        """(q, voxels): s0 by generalised least squares, which is all the data say about it."""
        self.estimate_variance = 1 / self.precision.sum(axis=0)
        self.sums: dict[str, Any] = {}
        for sums in parallel_map(self._expect, range(len(problem.blocks))):
            self.sums = {name: self.sums.get(name, 0) + value for name, value in sums.items()}

    def _expect(self, number: int) -> dict[str, Any]:
        problem, old = self.problem, self.old
        block, subjects = problem.blocks[number], problem.subjects
        n_scans, q, _ = old.mixing.shape
        data = problem.data[number].reshape(n_scans, q, -1)[:, :, : block.stop - block.start]
        dtype = data.dtype
        effects = old.effects[:, :, block].reshape(len(old.effects), data[0].size)
        unmixed = old.mixing.mT.astype(dtype) @ data
        residual = (problem.design.astype(dtype) @ effects).reshape(data.shape)
        np.subtract(unmixed, residual, out=residual)
        means = subjects.mean(residual)
        weights = (self.precision * self.estimate_variance).astype(dtype)
        estimates = (weights.T[:, None] @ means.transpose(1, 0, 2))[:, 0].astype(float)
        source = source_posterior(old.mixture, estimates, self.estimate_variance, problem.subspace)
        source_mean = source.mean
        deviation = means - source_mean.astype(dtype)
        # What is left of each scan once E[s0 + b_i] and the fixed effects are removed.
        centres = means - (1 - self.own_share[..., None]).astype(dtype) * deviation
        residual -= centres[subjects.of_scan]
        step = self.solver.astype(dtype) @ residual.reshape(n_scans, -1)
        effects = effects + self.data_share * step
        self.effects[:, :, block] = effects.reshape(len(effects), *data.shape[1:])
        self.estimates[:, block] = estimates
        squares = np.vecdot(residual, residual).sum(dtype=float)
        residual *= 1 - self.data_share
        unmixed -= residual  # now E[s_ij]
        weighted = source.probabilities * source.means
        mass = source.probabilities.sum(axis=2)
        second = np.vecdot(weighted, source.means) + mass * source.variances[..., 0]
        return {
            "mixing": (data @ unmixed.mT).astype(float),
            "squares": squares,
            "steps": cross(step, step).astype(float),
            "deviations": np.vecdot(deviation, deviation).astype(float),
            "shrinkage": np.square(estimates - source_mean).sum(axis=1),
            "source_variance": second.sum(axis=1) - np.vecdot(source_mean, source_mean),
            "moments": np.array([mass, weighted.sum(axis=2), second]),
            "log_evidence": source.log_evidence.sum(),
        }

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood of the parameters that the iteration started from."""
        sums, scan = self.sums, self.old.variances.scan
        n_scans, q, _ = self.old.mixing.shape
        between = self.n_visits * (1 - self.own_share) ** 2 * sums["deviations"]
        quadratic = (
            (sums["squares"] - between.sum()) / scan[0]
            + (self.precision * sums["deviations"]).sum()
            - (sums["shrinkage"] / self.estimate_variance).sum()
        )
        log_determinant = (
            ((self.n_visits - 1) * np.log(scan) + np.log(self.n_visits / self.precision)).sum()
            - np.log(self.estimate_variance).sum()
            + (n_scans - 1) * q * np.log(2 * np.pi)
        )
        n_voxels = self.estimates.shape[1]
        return float(sums["log_evidence"] - (quadratic + n_voxels * log_determinant) / 2)

    def maximise(self) -> Parameters:
        """Compute the M-step of the appendix, with the best orthogonal A, not its approximation."""
        sums, old, design = self.sums, self.old, self.problem.design
        n_scans, q, _ = old.mixing.shape
        n_voxels = self.estimates.shape[1]
        source_variance = sums["source_variance"] / n_voxels
        given_source = self.own_share * old.variances.scan / self.n_visits
        subject = self.own_share**2 * (sums["deviations"] / n_voxels + source_variance)
        centre_variance = (1 - self.own_share) ** 2 * source_variance + given_source
        squares = (sums["squares"] - np.vdot(design.T @ design, sums["steps"])) / n_voxels
        spread = (squares + (self.n_visits * centre_variance).sum()) / (n_scans * q)
        visit_variance = self.data_share**2 * spread + self.data_share * old.noise_variance
        scan = np.full(q, visit_variance + old.noise_variance)
        variances = Variances((subject + given_source).mean(axis=0), scan)
        mixture = maximise(sums["moments"], self.problem.mean_limits)
        mixing = nearest_orthonormal(sums["mixing"])
        return Parameters(mixing, self.effects, variances, old.noise_variance, mixture)


def without_turns_by_design(old: FloatArray, new: FloatArray, design: FloatArray) -> FloatArray:
    """Take out of a step of the mixing matrices the rotation that the design predicts.

    The data cannot tell such a rotation from an effect. C is free and s0 is not, so the likelihood
    rises without end as groups or visits turn against each other, until C holds the networks and
    s0 nothing. Each person's own rotation, and the one common to all, stay free.
    """
    steps = old.mT @ new
    turns = (steps - steps.mT).reshape(len(steps), -1) / 2
    slopes = np.linalg.lstsq(np.column_stack([np.ones(len(design)), design]), turns)[0][1:]
    predicted = ((design - design.mean(axis=0)) @ slopes).reshape(steps.shape)
    return nearest_orthonormal(new - new @ predicted)


def run_em(
    problem: Problem, parameters: Parameters, max_iter: int, checkpoints: Checkpoints
) -> tuple[Iteration, Convergence]:
    """Run EM until it converges. Return the last E-step, whose `old` has the final parameters."""
    changes: list[float] = []
    likelihood: list[float] = []
    if saved := checkpoints.load("em"):
        parameters = Parameters.from_arrays(saved)
        changes, likelihood = list(saved["changes"]), list(saved["likelihood"])
    ticker = Ticker()
    while True:
        iteration = Iteration(problem, parameters)
        likelihood.append(iteration.log_likelihood)
        if len(changes) >= max_iter or has_settled(changes, TOLERANCE):
            return iteration, Convergence.of(changes, TOLERANCE, likelihood)
        parameters = iteration.maximise()
        mixing = without_turns_by_design(iteration.old.mixing, parameters.mixing, problem.design)
        parameters = replace(parameters, mixing=mixing)
        changes.append(parameters.relative_change(iteration.old))
        checkpoints.save("em", parameters.arrays() | {"changes": changes, "likelihood": likelihood})
        ticker.tick(f"EM: iteration {len(changes)}, change {changes[-1]:.2g} of {TOLERANCE:g}")
