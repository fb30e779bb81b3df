"""A whole model, and the one that is used when none is given."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from jaxsde._model.effects.choice import AUTO, as_effects
from jaxsde._support import validate
from jaxsde._support.errors import InputError
from jaxsde.kernels import Gaussian, Kernel, Matern
from jaxsde.noise import Learned, Noise, Parametric
from jaxsde.priors import Adaptive, Prior, StudentT
from jaxsde.trends import Polynomial, Trend


@dataclass(frozen=True)
class Model:
    """dX = b(X) dt + σ(X) dW with b = known_drift + trend + Σ_i κ(·, c_i) β_i, taken literally, in the data's units.

    Attributes:
        kernel: κ, from `jaxsde.kernels`.
        prior: on the weights, from `jaxsde.priors`.
        noise: from `jaxsde.noise`.
        trend: a parametric part, from `jaxsde.trends`.
        known_drift: a JAX-traceable function from one state (d,) to the part of the drift that is known (d,).
        finite_step: correct for the length of the step. False gives the Euler-Maruyama likelihood.
        centers: how many of the points carry a weight. None puts one on every point if that is affordable, and on a
            well-spread subset otherwise; "all" insists on every point.
        effects: how the record differs from a directly observed diffusion: names, instances from `jaxsde.effects`, and
            "auto" for whatever else the data call for.
    """

    kernel: Kernel = Gaussian()
    prior: Prior = StudentT()
    noise: Noise = Parametric()
    trend: Trend | None = None
    known_drift: Callable[..., Any] | None = field(default=None, metadata={"role": "known_drift"})
    finite_step: bool = False
    centers: int | str | None = None
    effects: Any = ()

    def __post_init__(self) -> None:
        parts = {"kernel": (Kernel, "kernels"), "prior": (Prior, "priors"), "noise": (Noise, "noise")}
        for name, (kind, module) in {**parts, "trend": (Trend | None, "trends")}.items():
            if not isinstance(getattr(self, name), kind):
                raise InputError(f"{name} must be an instance from jaxsde.{module}, not {getattr(self, name)!r}.")
        validate.store(
            self, finite_step=validate.flag("finite_step", self.finite_step), effects=as_effects(self.effects)
        )
        if self.known_drift is not None:
            validate.function("known_drift", self.known_drift)
        if self.centers not in (None, "all"):
            validate.store(self, centers=validate.whole("centers (unless None or 'all')", self.centers))
        if isinstance(self.prior, Adaptive) and not (
            isinstance(self.kernel, Gaussian | Matern)
            and isinstance(self.noise, Learned)
            and isinstance(self.trend, Polynomial | None)
            and self.centers is None
        ):
            raise InputError(
                "The adaptive prior needs a Gaussian or Matern kernel, learned noise and a polynomial trend or none, "
                "and it places its own centers. Change those, or choose another prior."
            )

    @classmethod
    def default(cls) -> "Model":
        """What `fit` uses when it is given no model. Vary it with `dataclasses.replace`."""
        return cls(Gaussian("learn"), Adaptive(), Learned(), Polynomial(3), finite_step=True, effects=AUTO)


def as_model(model: Any, effects: Any = None) -> Model:
    """`effects`, unless None, take the place of the model's own."""
    if model is None:
        model = Model.default()
    if not isinstance(model, Model):
        raise InputError(f"model must be a jaxsde.Model, not {model!r}.")
    return model if effects is None else replace(model, effects=effects)
