"""Priors on the weights β_i of the drift b(x) = Σ_i κ(x, c_i) β_i, for the `prior` of a `jaxsde.Model`.

Each weight has d entries, one for each coordinate. IW(df, scale) is the inverse Wishart distribution, and
IG(shape, scale) the inverse gamma.
"""

from dataclasses import dataclass, fields

from jaxsde._support import validate

__all__ = ["Adaptive", "Horseshoe", "Normal", "StudentT"]


@dataclass(frozen=True)
class Normal:
    """The normal prior β_i ~ N(0, scale), which shrinks all weights alike and singles none out.

    Args:
        scale: The covariance of a weight: a number for that multiple of the identity, a diagonal (d,) or a matrix
            (d, d). It is a variance, not a standard deviation.

    Raises:
        InputError: If `scale` is not positive definite.

    Example:
        >>> jaxsde.priors.Normal(scale=[1, 4])
        Normal(scale=(1.0, 4.0))
    """

    scale: validate.Scale = 1.0

    def __post_init__(self) -> None:
        """Check the scale, and store it in a form that can be hashed."""
        validate.store(self, scale=validate.scale("The prior's scale", self.scale))


@dataclass(frozen=True)
class StudentT:
    """The Student's t prior β_i ~ N(0, Λ_i), with Λ_i ~ IW(df + d - 1, scale).

    So each β_i is multivariate t, with `df` degrees of freedom and the scale matrix scale / df.

    Args:
        df: The degrees of freedom. Fewer give heavier tails.
        scale: A number for that multiple of the identity, a diagonal (d,) or a matrix (d, d).
        scalar: Whether to take Λ_i = λ_i · scale, with λ_i ~ IG(df/2, 1/2). The distribution of β_i is the same, and a
            sweep of the sampler is cheaper.

    Raises:
        InputError: If `df` is not positive, `scale` is not positive definite, or `scalar` is not a boolean.

    Example:
        >>> jaxsde.priors.StudentT(df=5, scale=1)
        StudentT(df=5.0, scale=1.0, scalar=False)
    """

    df: float = 2.0
    scale: validate.Scale = 4.0
    scalar: bool = False

    def __post_init__(self) -> None:
        """Check the fields, and store them in a form that can be hashed."""
        validate.store(
            self,
            df=validate.positive("The prior's df", self.df),
            scale=validate.scale("The prior's scale", self.scale),
            scalar=validate.flag("scalar", self.scalar),
        )


@dataclass(frozen=True, kw_only=True)
class Horseshoe:
    """The horseshoe prior β_i ~ N(0, λ_i τ² I), which shrinks most weights to near 0 and leaves a few large.

    The local variances λ_i and the global variance τ² are each IG(tail, θ), with θ ~ Gamma(peak, rate). That is the
    distribution F(2 peak, 2 tail, 1/rate). The defaults are the classical horseshoe, in which √λ_i and τ are
    half-Cauchy. In the symbols of Ganguly, Mitra and Zhou, tail, peak and rate are α, 𝔞 and 𝔟.

    Args:
        local_tail: The tail of each λ_i. A smaller one gives heavier tails: 0.15 gives F(1, 0.3).
        local_peak: The peak of each λ_i. A smaller one puts more mass near 0.
        local_rate: The rate of each λ_i, whose scale is 1/rate.
        global_tail: The tail of τ².
        global_peak: The peak of τ².
        global_rate: The rate of τ².

    Raises:
        InputError: If an argument is not a positive number.

    Example:
        >>> prior = jaxsde.priors.Horseshoe(local_tail=0.15)
        >>> prior.local_tail, prior.global_tail
        (0.15, 0.5)
    """

    local_tail: float = 0.5
    local_peak: float = 0.5
    local_rate: float = 1.0
    global_tail: float = 0.5
    global_peak: float = 0.5
    global_rate: float = 1.0

    def __post_init__(self) -> None:
        """Check that every field is a positive number, and store it as a float."""
        for field in fields(self):
            value = validate.positive(field.name, getattr(self, field.name))
            validate.store(self, **{field.name: value})


@dataclass(frozen=True)
class Adaptive:
    """The prior of the default model, whose units are taken from the data.

    Each coordinate of the drift is a Gaussian process of learned amplitude, which may be 0, plus a few terms chosen
    from the trend and from local shapes (steps, kinks, bumps, wells).

    It has no parameters. A model with this prior needs `noise.Learned`, a Gaussian or Matérn kernel, a polynomial trend
    or none, and `centers=None`.

    Example:
        >>> jaxsde.Model(prior=jaxsde.priors.Adaptive(), noise=jaxsde.noise.Learned()).prior
        Adaptive()
    """


Prior = Normal | StudentT | Horseshoe | Adaptive
