"""Priors on the weights β_i of the drift b(x) = Σ_i κ(x, c_i) β_i."""

from dataclasses import dataclass, fields

from jaxsde._support import validate

__all__ = ["Adaptive", "Horseshoe", "Normal", "StudentT"]


@dataclass(frozen=True)
class Normal:
    """β_i ~ N(0, scale): no shrinkage. `scale` is a variance: a number, a diagonal or a matrix."""

    scale: validate.Scale = 1.0

    def __post_init__(self) -> None:
        validate.store(self, scale=validate.scale("The prior's scale", self.scale))


@dataclass(frozen=True)
class StudentT:
    """β_i ~ N(0, Λ_i) with Λ_i ~ IW(df + d - 1, scale), so that β_i is multivariate t with scale matrix scale / df.

    With `scalar=True`, Λ_i = λ_i · scale with λ_i ~ IG(df/2, 1/2). The law of β_i is the same, and a sweep is cheaper.
    """

    df: float = 2.0
    scale: validate.Scale = 4.0
    scalar: bool = False

    def __post_init__(self) -> None:
        validate.store(
            self,
            df=validate.positive("The prior's df", self.df),
            scale=validate.scale("The prior's scale", self.scale),
            scalar=validate.flag("scalar", self.scalar),
        )


@dataclass(frozen=True, kw_only=True)
class Horseshoe:
    """β_i ~ N(0, λ_i τ² I). The variances λ_i (local) and τ² (global) are each IG(tail, θ) with θ ~ Gamma(peak, rate).

    That is the law F(2 peak, 2 tail, 1/rate). A smaller `tail` gives heavier tails, and a smaller `peak` more mass
    near 0. The defaults are the classical horseshoe; `local_tail=0.15` gives F(1, 0.3) local scales.
    """

    local_tail: float = 0.5
    local_peak: float = 0.5
    local_rate: float = 1.0
    global_tail: float = 0.5
    global_peak: float = 0.5
    global_rate: float = 1.0

    def __post_init__(self) -> None:
        validate.store(self, **{f.name: validate.positive(f.name, getattr(self, f.name)) for f in fields(self)})


@dataclass(frozen=True)
class Adaptive:
    """The default prior, in units taken from the data.

    Each coordinate of the drift is a Gaussian process of learned amplitude, which may be 0, plus a few terms chosen
    from the trend and from local shapes (steps, kinks, bumps, wells). It goes with `noise.Learned`.
    """


Prior = Normal | StudentT | Horseshoe | Adaptive
