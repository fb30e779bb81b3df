"""The description of a whole model, and the default that is used when none is given."""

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


def _require_instance(name: str, value: Any, expected_type: Any, *, module: str) -> None:
    """Raise an `InputError` unless the field `name` has the expected type, whose classes are in `jaxsde.<module>`."""
    if not isinstance(value, expected_type):
        raise InputError(f"{name} must be an instance from jaxsde.{module}, not {value!r}.")


@dataclass(frozen=True)
class Model:
    """A model of the SDE dX = b(X) dt + σ(X) dW, whose drift is b = known_drift + trend + Σ_i κ(·, c_i) β_i.

    The c_i are the centres of the kernel, and the β_i, each (d,), are its weights. A model is taken literally, in the
    data's units. So `Model()` is not the default of `jaxsde.fit`: that is `Model.default()`, which chooses every scale
    from the data. A model is frozen; vary it with `dataclasses.replace`.

    Args:
        kernel: κ, from `jaxsde.kernels`.
        prior: The prior on the weights, from `jaxsde.priors`.
        noise: The model of σ, from `jaxsde.noise`.
        trend: A parametric term of the drift, from `jaxsde.trends`, or None for no such term.
        known_drift: A function that JAX can trace, from one state (d,) to the term of the drift that is known, (d,).
        finite_step: Whether to correct for the length of the step. False gives the Euler-Maruyama likelihood.
        centers: How many of the points carry a weight. None puts one on every point if that is affordable, and on a
            well-spread subset otherwise; "all" insists on every point.
        effects: How the record differs from a directly observed diffusion: a list of names such as "blur", of instances
            from `jaxsde.effects`, and "auto" for whatever else the data call for. It is stored as a tuple.

    Raises:
        InputError: If an argument is of the wrong kind, or the prior is `priors.Adaptive` and the other arguments do
            not suit it.

    Example:
        >>> model = jaxsde.Model(kernel=jaxsde.kernels.Matern(0.5), effects=["blur"])
        >>> model.prior
        StudentT(df=2.0, scale=4.0, scalar=False)
        >>> model.effects
        (Blur(exposure=None),)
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
        """Check each field and that they suit one another, and store them in a standard form."""
        _require_instance("kernel", self.kernel, Kernel, module="kernels")
        _require_instance("prior", self.prior, Prior, module="priors")
        _require_instance("noise", self.noise, Noise, module="noise")
        _require_instance("trend", self.trend, Trend | None, module="trends")
        validate.store(self, finite_step=validate.flag("finite_step", self.finite_step))
        validate.store(self, effects=as_effects(self.effects))
        if self.known_drift is not None:
            validate.function("known_drift", self.known_drift)
        if self.centers not in (None, "all"):
            validate.store(self, centers=validate.whole("centers (unless None or 'all')", self.centers))
        suits_adaptive_prior = (
            isinstance(self.kernel, Gaussian | Matern)
            and isinstance(self.noise, Learned)
            and isinstance(self.trend, Polynomial | None)
            and self.centers is None
        )
        if isinstance(self.prior, Adaptive) and not suits_adaptive_prior:
            raise InputError(
                "The adaptive prior needs a Gaussian or Matern kernel, learned noise and a polynomial trend or none, "
                "and it places its own centers. Change those, or choose another prior."
            )

    @classmethod
    def default(cls) -> "Model":
        """Return the model that `jaxsde.fit` uses when it is given none.

        Returns:
            A model with the adaptive prior, a Gaussian kernel of learned lengthscale, a cubic trend, learned noise, the
            finite-step correction, and whichever effects the data call for.

        Example:
            >>> import dataclasses
            >>> jaxsde.Model.default().effects
            ('auto',)
            >>> dataclasses.replace(jaxsde.Model.default(), trend=jaxsde.trends.Polynomial(1)).trend
            Polynomial(degree=1, origin=None)
        """
        return cls(
            kernel=Gaussian("learn"),
            prior=Adaptive(),
            noise=Learned(),
            trend=Polynomial(3),
            finite_step=True,
            effects=AUTO,
        )


def as_model(model: Any, effects: Any = None) -> Model:
    """Return the model that a user's arguments `model` and `effects` stand for.

    A `model` of None is the default. `effects`, unless None, take the place of the model's.
    """
    if model is None:
        model = Model.default()
    if not isinstance(model, Model):
        raise InputError(f"model must be a jaxsde.Model, not {model!r}.")
    return model if effects is None else replace(model, effects=effects)
