"""Standard errors that hold on few samples, and the test of whether two estimates really differ."""

import math

from torch import Tensor

from coupledrom._results import Estimate

# The chance that one check raises a false alarm.
SIGNIFICANCE = 1e-5
# With very few samples Student's quantile grows without limit, and no contradiction would ever count.
LARGEST_QUANTILE = 15.0


def student_quantile(probability: float, freedom: float) -> float:
    """The quantile of Student's t distribution."""
    from scipy.special import stdtrit

    return float(stdtrit(freedom, probability))


def widened(stderr: float, terms: Tensor) -> float:
    """`stderr`, which came from the spread of `terms`, widened so that 1.96 of it give a 95% interval.

    The spread of few or skewed terms is itself uncertain. Their kurtosis says by how much, as the degrees of freedom
    of a Student's t (Satterthwaite, 1946). With hundreds of tame terms, the factor is 1.
    """
    n, centred = len(terms), terms - terms.mean()
    if not 0 < stderr < math.inf or not centred.any():
        return stderr
    squares = (centred / centred.abs().max()).square()
    kurtosis = float(squares.square().mean() / squares.mean() ** 2)
    freedom = min(n - 1, 2 * n / max(kurtosis - 1, 1e-9))
    return stderr * student_quantile(0.975, freedom) / 1.96


def mean_of(terms: Tensor, more_variance: float = 0.0) -> Estimate:
    """The mean of independent `terms`, (n,). `more_variance` is that of noise which their spread does not show."""
    plain = Estimate.from_terms(terms)
    return Estimate(plain.value, math.sqrt(widened(plain.stderr, terms) ** 2 + more_variance))


def centring_variance(squares: Tensor) -> float:
    """At most what a variance's estimate gains in variance because its `squares` are taken about their own mean.

    It is of order 1 / n^2, but two samples always lie equally far from their mean, and then it is all there is.
    """
    return 2 * float(squares.mean()) ** 2 / (len(squares) * (len(squares) - 1))


def significantly_above(first: Estimate, second: Estimate, n: int, floor: float, checks: int = 1) -> bool:
    """Whether noise cannot explain why `first` is above `second`. Both are means of squares, from n or more samples.

    A mean of squares that is low by chance also has a low standard error, so their logarithms are compared.

    Args:
        floor: The size of rounding noise, which is added to both.
        checks: The number of such comparisons that share the chance of a false alarm.
    """
    high, low = max(first.value, 0.0) + floor, max(second.value, 0.0) + floor
    quantile = min(student_quantile(1 - SIGNIFICANCE / checks, n - 1), LARGEST_QUANTILE)
    return math.log(high / low) > quantile * math.hypot(first.stderr / high, second.stderr / low) + 1e-6
