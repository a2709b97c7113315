"""The path from a simple distribution q to the posterior p: the densities q^(1 - t) p^t, for t from 0 to 1."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from modelspec.compiler.kernels import Handwritten
from modelspec.compiler.program import aligned
from modelspec.compiler.tape import Instruction, Tape
from modelspec.graph.nodes import Array, Integers
from modelspec.inference import kernel_layout as at
from modelspec.inference.nuts.metric import Metric
from modelspec.likelihoods.density import Density

_TEMPER = Handwritten("modelspec.inference.smc.kernel", "temper", "iii" + "p" * 9 + "ll")
_FEWEST_DEGREES = 5


@dataclass(frozen=True)
class Reference:
    """A distribution that resembles one mode, can be drawn from, and integrates to 1.

    The parameters, as many as `root` has rows, are a multivariate Student t, whose long tails keep the importance
    weights bounded. The other coordinates, such as latent noise, are independent normals with sd `scale`.
    """

    centre: Array
    root: Array
    scale: Array

    @classmethod
    def fitted(cls, draws: Array, gradients: Array, parameters: int) -> Reference:
        """From draws of a mode, and the gradients there, which for a Gaussian take all the error out of the fit."""
        first_guess = Metric.linear(draws.std(axis=0), parameters)
        metric = first_guess.learnt(draws, gradients, np.zeros(parameters, dtype=bool), correlated=True)
        slope = gradients.mean(axis=0)
        newton_step = metric.scale**2 * slope
        newton_step[: metric.dense] = metric.root @ metric.root.T @ slope[: metric.dense]
        return cls(draws.mean(axis=0) + newton_step, metric.root, metric.scale)

    @property
    def dense(self) -> int:
        return len(self.root)

    @property
    def degrees(self) -> int:
        """The degrees of freedom. They grow with the dimension, or few draws would be at a Gaussian's distance."""
        return max(self.dense, _FEWEST_DEGREES)

    def draw(self, count: int, random: np.random.Generator) -> Array:
        scores = random.standard_normal((count, len(self.centre)))
        stretches = np.sqrt(self.degrees / random.chisquare(self.degrees, (count, 1)))
        deviations = scores * self.scale
        deviations[:, : self.dense] = stretches * (scores[:, : self.dense] @ self.root.T)
        return self.centre + deviations

    def log_density(self, positions: Array) -> Array:
        """At each row of `positions`."""
        k = self.dense
        degrees = self.degrees
        deviations = positions - self.centre
        distances = (np.linalg.solve(self.root, deviations[:, :k].T) ** 2).sum(axis=0)
        student = -(degrees + k) / 2 * np.log1p(distances / degrees) - np.linalg.slogdet(self.root)[1]
        student += math.lgamma((degrees + k) / 2) - math.lgamma(degrees / 2) - k / 2 * math.log(degrees * math.pi)
        scale = self.scale[k:]
        normal = -((deviations[:, k:] / scale) ** 2) / 2 - np.log(scale * math.sqrt(2 * math.pi))
        return np.asarray(student + normal.sum(axis=1))


class TemperedDensity:
    """reference^(1 - t) posterior^t, as a `Density`, so that NUTS can move in it. Its temperature t starts at 1.

    Its tape is the posterior's and one more instruction, whose arrays lie after the posterior's own in the workspace.
    """

    def __init__(self, posterior: Density, reference: Reference) -> None:
        self._posterior = posterior  # kept alive: its tape points into tables that it holds
        self._reference = reference
        self.size = size = posterior.size
        workspace, *integers = posterior.memory
        words, cells, adjoints = (np.asarray(each, dtype=np.int64) for each in integers)
        inverse_root = np.linalg.inv(reference.root)
        arrays = {
            "workspace": workspace,
            "temperature": np.ones(1),
            "centre": reference.centre,
            "precision": (inverse_root.T @ inverse_root).ravel(),
            "inverse_variance": reference.scale**-2,
            "deviation": np.zeros(size),
            "gradient": np.zeros(size),
            "result": np.zeros(1),
        }
        offsets = np.cumsum([0, *map(len, arrays.values())]).tolist()
        self._starts = dict(zip(arrays, offsets))
        self._workspace = aligned(np.concatenate(list(arrays.values())))
        self._cells = cells
        self._adjoints = self._starts["gradient"] + np.arange(size)

        sizes = [size, reference.dense, reference.degrees]
        pointers = [
            0,
            int(posterior.plan[at.RESULT]),
            *offsets[1:-1],
            cells.ctypes.data // 8,
            adjoints.ctypes.data // 8,
        ]
        one_call = np.zeros((1, len(pointers)), dtype=np.int64)
        temper = Instruction(_TEMPER, [*sizes, *pointers], one_call, lists=[cells, adjoints])
        self._tape = Tape.join(Tape(words), Tape.of([temper]))
        self._run = self._tape.bound(self._workspace)

    def set_temperature(self, temperature: float) -> None:
        self._workspace[self._starts["temperature"]] = temperature

    def value(self, position: Array) -> float:
        return self.value_and_gradient(position)[0]

    def value_and_gradient(self, position: Array) -> tuple[float, Array]:
        self._workspace[self._cells] = position
        self._run()
        value = float(self._workspace[self._starts["result"]])
        gradient = self._workspace[self._adjoints]
        is_defined = math.isfinite(value) and np.isfinite(gradient).all()
        return (value if is_defined else -math.inf), gradient

    def copy(self) -> Self:
        twin = type(self)(self._posterior, self._reference)
        twin._workspace[:] = self._workspace
        return twin

    def restart(self) -> None:
        workspace = self._posterior.memory[0]
        self._workspace[: len(workspace)] = workspace

    @property
    def work(self) -> int:
        return self._posterior.work + self._reference.dense**2

    @property
    def plan(self) -> Integers:
        plan = self._posterior.plan.copy()
        plan[at.TAPE_LENGTH] = len(self._tape.words)
        plan[at.RESULT] = self._starts["result"]
        return plan

    @property
    def memory(self) -> tuple[Array | Integers, ...]:
        return self._workspace, self._tape.words, self._cells, self._adjoints
