"""The pilot's small parameters: their priors, their posterior, and Fisher scoring on them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxsde._functions.frame import Frame, Monomials
from jaxsde._functions.lowrank import inverse_root
from jaxsde._functions.noise_field import covariance_root
from jaxsde._functions.tables import unbounded
from jaxsde._inference.truncated import Truncated, box_sites
from jaxsde._likelihood.hidden.linearised import Linearised, Quadratic, Small
from jaxsde._likelihood.hidden.passes import total_log_density
from jaxsde._likelihood.hidden.regressions import JACOBIAN_WEIGHT
from jaxsde._likelihood.hidden.switching import Switching, readings
from jaxsde._likelihood.hidden.system import HiddenSde, Knobs, recentred
from jaxsde._likelihood.hidden.tape import Tape
from jaxsde._planning.hidden.shock_fit import ShockProblem, mean_level
from jaxsde.noise import Parametric, wishart_terms

_MOST_DRIFT_TERMS, _MOST_NOISE_TERMS = 160, 30  # over all equations; the degrees fall to keep within these
_DRIFT_WIDTH = 10.0  # prior sds, in units of the drift: as good as free
_LEVEL_WIDTH = 3.0  # and of a log variance
SHAPE_WIDTH = 0.3  # and of its monomials
_LONGEST_NOISE_STEP = 2.0  # scoring overshoots a log variance that is far too low
_CONVERGED = 0.25  # in log-likelihood: well within a standard error
_NEAR = 5.0  # from here, a step that fails shows only that the derivatives are not exact
_HALVINGS = 6


@dataclass(frozen=True, eq=False)
class Setting:
    """What stays the same while a pilot is improved."""

    small: Small
    free: np.ndarray  # (knobs,), whether each is learned
    box: np.ndarray  # (2, knobs)
    unit: np.ndarray  # (d,), of the drift
    noise_prior: Parametric | None  # where the noise is no unknown function
    states: np.ndarray  # a few of the data's


def small_sizes(frame: Frame, states: np.ndarray, dim: int, constant_noise: bool) -> tuple[Small, Monomials]:
    ladder = [Monomials.of(frame, states, degree) for degree in range(4)]
    counts = np.array([len(monomials.norms) for monomials in ladder])
    degree = max(1, int(np.sum(dim * counts <= _MOST_DRIFT_TERMS)) - 1)
    noise_degree = (
        0 if constant_noise else min(degree, 2, int(np.sum(dim * (dim + 1) // 2 * counts[1:] <= _MOST_NOISE_TERMS)))
    )
    return Small(dim, counts[noise_degree], counts[degree]), ladder[degree]


def _wishart(prior: Parametric, parameters: np.ndarray, dim: int) -> tuple[float, np.ndarray, np.ndarray]:
    """The log density of the noise's parameters, its gradient, and a curvature for each."""
    df, scale = wishart_terms(prior, dim)

    def log_density(parameters: np.ndarray) -> float:
        inverse = np.linalg.inv(covariance_root(parameters))
        return df * np.sum(np.log(np.diag(inverse))) - np.sum(inverse @ scale * inverse) / 2

    middle, nudges = log_density(parameters), 1e-3 * np.eye(len(parameters))
    above, below = np.array([[log_density(parameters + own), log_density(parameters - own)] for own in nudges]).T
    return middle, (above - below) / 2e-3, np.maximum(2 * middle - above - below, 0) / 1e-6


class Posterior:
    """The small parameters' change from a pilot, as a normal law. Those that are not learned stay."""

    def __init__(
        self,
        setting: Setting,
        system: HiddenSde,
        likelihood: Quadratic,
        shape_width: Any = SHAPE_WIDTH,
        expected: Any = 0.0,
    ) -> None:
        """`expected` is the change that the prior of the monomials is centred on."""
        small, knobs = setting.small, system.knobs.flat
        self.setting, self.system = setting, system
        self.knobs = small.knobs[setting.free]
        self.widths = np.full(small.size, np.inf)
        self.widths[small.drift], self.widths[small.noise] = _DRIFT_WIDTH * setting.unit[:, None], shape_width
        self.widths[small.noise[:, 0]] = _LEVEL_WIDTH
        self.prior = Quadratic(self.widths**-2, expected / self.widths**2)  # its curvature is a diagonal
        if setting.noise_prior is None:
            self.prior.gradient[small.noise[: small.dim, 0]] += 1
            self.prior.curvature[small.noise[: small.dim, 0]] += JACOBIAN_WEIGHT
        else:
            _, gradient, curvature = _wishart(setting.noise_prior, self.noise_constants(system), small.dim)
            self.prior.gradient[small.noise[:, 0]] += gradient
            self.prior.curvature[small.noise[:, 0]] += curvature
        self.likelihood, self.box = likelihood, setting.box[:, setting.free] - knobs[setting.free]
        self.sites = box_sites(*self._marginal(self.knobs), self.box)
        self.prior.curvature[self.knobs], self.prior.gradient[self.knobs] = self.sites

    @staticmethod
    def noise_constants(system: HiddenSde) -> np.ndarray:
        return system.values(system.surroundings.center[None])[0, system.layout.dim :]

    @property
    def rest(self) -> np.ndarray:
        return np.arange(len(self.setting.small.knobs), self.setting.small.size)

    def precision(self, chosen: np.ndarray) -> np.ndarray:
        return self.likelihood.curvature[np.ix_(chosen, chosen)] + np.diag(self.prior.curvature[chosen])

    def _marginal(self, chosen: np.ndarray) -> Quadratic:
        rest, gradient = np.setdiff1d(self.rest, chosen), self.likelihood.gradient + self.prior.gradient
        root = inverse_root(self.precision(rest))
        linked = self.likelihood.curvature[np.ix_(chosen, rest)] @ root
        return Quadratic(
            self.precision(chosen) - linked @ linked.T, gradient[chosen] - linked @ (gradient[rest] @ root)
        )

    def step(self, chosen: np.ndarray, moved: np.ndarray | None = None) -> np.ndarray:
        """The best change of the `chosen`, given that others have `moved` so; the two together."""
        change = np.zeros(self.setting.small.size) if moved is None else moved.copy()
        gradient = self.likelihood.gradient - self.likelihood.curvature @ change
        gradient += self.prior.gradient - self.prior.curvature * change
        root = inverse_root(self.precision(chosen))
        change[chosen] += root @ (gradient[chosen] @ root)
        return change

    def log_prior(self, change: np.ndarray) -> float:
        return float(change @ (self.prior.gradient - self.prior.curvature * change / 2))

    def law(self) -> Truncated:
        """Of the knobs, followed by the noise's parameters where those are constants."""
        small, values = self.setting.small, self.system.knobs.flat
        constants = small.noise[: len(small.noise) * (self.setting.noise_prior is not None), 0]
        values = np.append(values, self.noise_constants(self.system) if len(constants) else [])
        chosen, count = np.append(self.knobs, constants), len(self.knobs)
        places = np.append(self.knobs, len(small.knobs) + np.arange(len(constants)))
        precision, pull = self._marginal(chosen)
        near = inverse_root(precision)
        inside = near @ (pull @ near)
        inside[:count] = np.clip(inside[:count], *(self.box + np.outer([1e-6, -1e-6], np.ptp(self.box, axis=0))))
        # The box takes the place of its stand-ins again. A trace of them stays, in case the data say nothing at all.
        precision[:count, :count] -= (1 - 1e-4) * np.diag(self.sites.precision)
        pull[:count] -= (1 - 1e-4) * self.sites.pull
        root = inverse_root(precision)
        mean = values.copy()
        whole_root = np.zeros((len(values), root.shape[1]))
        box = unbounded(len(values))
        mean[places] += root @ (pull @ root)
        whole_root[places], box[:, self.knobs] = root, self.setting.box[:, self.knobs]
        return Truncated(mean, whole_root, box, root.T @ (precision @ inside - pull))


def moved(setting: Setting, system: HiddenSde, change: np.ndarray) -> HiddenSde:
    small, weights = setting.small, system.values.weights.copy()
    weights[: small.drift_terms, : small.dim] += change[small.drift].T
    weights[: small.noise_terms, small.dim :] += change[small.noise].T
    knobs = np.where(setting.free, np.clip(system.knobs.flat + change[small.knobs], *setting.box), system.knobs.flat)
    return recentred(
        replace(system, values=replace(system.values, weights=weights), knobs=Knobs.of(knobs)), setting.states
    )


def with_best_shocks(setting: Setting, system: HiddenSde, tape: Tape) -> HiddenSde:
    """With the level's mean moved into the noise."""
    assert system.shocks is not None
    switching = Switching(readings(system, tape))
    shocks = ShockProblem(switching, system.shocks).best()[0]
    mean, small, knobs = mean_level(switching, shocks), setting.small, system.knobs
    change, places = np.zeros(small.size), Knobs.of(small.knobs)
    change[small.noise[: small.dim, 0]] = np.log(mean)
    change[places.memory_variance] = knobs.memory_variance * (mean - 1)
    change[places.reading_variance] = knobs.reading_variance * (mean - 1) * system.following
    limits = system.values.limits + np.isin(
        np.arange(system.values.limits.shape[1]), small.dim + np.arange(small.dim)
    ) * np.log(mean)
    system = replace(
        system,
        values=replace(system.values, limits=limits),
        shocks=shocks._replace(center=np.array(shocks.center - np.log(mean))),
    )
    return moved(setting, system, change)


def scored(
    setting: Setting, system: HiddenSde, tape: Tape, steps: int, enough: float = _CONVERGED
) -> tuple[HiddenSde, float]:
    """The pilot after up to so many steps of Fisher scoring, all uphill, and its log-likelihood."""
    small, total = setting.small, np.zeros(setting.small.size)
    system = replace(system, values=replace(system.values, limits=unbounded(small.dim + len(small.noise))))
    level = total_log_density(system, tape)
    for _ in range(steps if np.isfinite(level) else 0):
        curvature, gradient = Linearised(system, tape, small, setting.states).exact
        if not np.isfinite(curvature).all():
            break
        posterior = Posterior(setting, system, Quadratic(curvature, gradient), expected=-total)
        change = posterior.step(np.append(posterior.knobs, posterior.rest))
        gain = change @ (gradient + posterior.prior.gradient) / 2
        if gain < enough:
            break
        change /= max(1.0, np.abs(change[small.noise]).sum(axis=1).max() / _LONGEST_NOISE_STEP)
        for _ in range(_HALVINGS if gain > _NEAR else 1):
            trial = moved(setting, system, change)
            if (reached := total_log_density(trial, tape)) + posterior.log_prior(change) > level:
                gain, system, level, total = reached - level, trial, reached, total + change
                break
            change /= 2
        else:
            break
        if gain < enough / 2:
            break
    return system, level
