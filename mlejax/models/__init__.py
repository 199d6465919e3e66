"""Ready-made models, with constraints, supports, samplers, tails and starts built in.

Each is an ordinary `Model`, written with the public interface. docs/models.md has the formulas.

>>> import mlejax as mle
>>> print(round(mle.fit(exponential, [1.0, 2.0, 3.0]).params["rate"], 6))
0.5

======================= ==========================
distribution            parameters
======================= ==========================
``normal``              loc, scale
``logistic``            loc, scale
``student_t``           loc, scale, df
``gev``                 loc, scale, shape
``generalized_pareto``  scale, shape
``exponential``         rate
``gamma``               shape, rate
``weibull``             shape, scale
``lognormal``           mu, sigma
``beta``                a, b
``poisson``             mean
``negative_binomial``   mean, size
``multivariate_normal`` mean, cov
======================= ==========================
"""

from mlejax.models._categories import multinomial, ordered
from mlejax.models._censoring import censored
from mlejax.models._counts import negative_binomial, poisson
from mlejax.models._cox import cox
from mlejax.models._cox_bounds import CoxStep
from mlejax.models._extension import extended
from mlejax.models._extremes import generalized_pareto, gev
from mlejax.models._glm import glm
from mlejax.models._inflation import zero_inflated
from mlejax.models._linear import linear
from mlejax.models._location import logistic, multivariate_normal, normal, student_t
from mlejax.models._mixed import mixed
from mlejax.models._mixtures import mixture
from mlejax.models._positive import beta, exponential, gamma, lognormal, weibull
from mlejax.models._regression import regression
from mlejax.models._truncation import truncated

__all__ = [
    "CoxStep",
    "beta",
    "censored",
    "cox",
    "exponential",
    "extended",
    "gamma",
    "generalized_pareto",
    "gev",
    "glm",
    "linear",
    "logistic",
    "lognormal",
    "mixed",
    "mixture",
    "multinomial",
    "multivariate_normal",
    "negative_binomial",
    "normal",
    "ordered",
    "poisson",
    "regression",
    "student_t",
    "truncated",
    "weibull",
    "zero_inflated",
]
