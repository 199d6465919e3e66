"""Fit the approximations of ``mlejax._numerics.vectorised`` and print its ``coefficients.py``.

Each is a least-squares fit of the relative error on Chebyshev nodes, which is within a small
factor of the minimax fit. Rational fits are linearised and reweighted by the last denominator.
"""

import mpmath as mp

mp.mp.dps = 90


def fit(f, upper, degrees, stretch=lambda u: u):
    """Numerator, denominator (constant terms first) and worst error on stretch((0, upper))."""
    top, bottom = degrees
    count = 3 * (top + bottom + 1)
    xs = [stretch(upper * mp.sin(mp.pi * (i + 0.5) / (2 * count)) ** 2) for i in range(count)]
    ys = [f(x) for x in xs]

    def at(coefficients, x):
        return mp.fsum(c * x**k for k, c in enumerate(coefficients))

    denominator = [mp.binomial(bottom, k) for k in range(bottom + 1)]
    for _ in range(7 if bottom else 1):
        rows, right = [], []
        for x, y in zip(xs, ys, strict=True):
            weight = 1 / at(denominator, x)
            rows.append(
                [weight / y * x**k for k in range(top + 1)]
                + [-weight * x**k for k in range(1, bottom + 1)]
            )
            right.append(weight)
        a = mp.matrix(rows)
        solution = list(mp.lu_solve(a.T * a, a.T * mp.matrix(right)))
        numerator, denominator = solution[: top + 1], [1, *solution[top + 1 :]]
    errors = (at(numerator, x) / at(denominator, x) / y - 1 for x, y in zip(xs, ys, strict=True))
    return numerator, denominator, max(map(abs, errors))


def atanh_tail(z):
    return 2 * (mp.atanh(mp.sqrt(z)) / mp.sqrt(z) - 1) / z


def stirling_tail(t):
    u = 1 / t
    return u * (mp.loggamma(u) - (u - 0.5) * mp.log(u) + u - mp.log(2 * mp.pi) / 2)


REDUCED = (3 - 2 * mp.sqrt(2)) ** 2 * 1.0001
HALF_LOG_2 = mp.log(2) / 2 * 1.0001
FITS = [
    (
        "EXP",
        "(exp(r) - 1 - r)/r² in r, |r| ≤ log(2)/2",
        lambda r: (mp.expm1(r) - r) / r**2,
        2 * HALF_LOG_2,
        (9, 0),
        lambda u: u - HALF_LOG_2,
    ),
    ("LOG", "2 (atanh(s)/s - 1)/s² in s², s ≤ 3 - √8", atanh_tail, REDUCED, (6, 0)),
    ("LOG_UNIT", "The same for s ≤ 1/3", atanh_tail, mp.mpf(1) / 9, (9, 0)),
    (
        "LOG_EXTENDED",
        "(3 atanh(s) - 3s - s³)/s⁵ in s², s ≤ 3 - √8",
        lambda z: (1.5 * atanh_tail(z) - 1) / z,
        REDUCED,
        (7, 0),
    ),
    (
        "SINE",
        "sin(πr)/(πr) in r², r ≤ 1/2",
        lambda z: mp.sincpi(mp.sqrt(z)),
        0.25,
        (8, 0),
    ),
    (
        "COTANGENT",
        "πr cot(πr)/(1 - 4r²) in r², r ≤ 1/2",
        lambda z: mp.cospi(mp.sqrt(z)) / mp.sincpi(mp.sqrt(z)) / (1 - 4 * z),
        0.25,
        (3, 4),
    ),
    ("STIRLING", "u (log Γ(u) - Stirling's formula) in 1/u, u ≥ 1", stirling_tail, 1, (8, 8)),
    (
        "DIGAMMA",
        "u (log u - ψ(u)) in 1/u, u ≥ 1",
        lambda t: (-mp.log(t) - mp.psi(0, 1 / t)) / t,
        1,
        (8, 8),
    ),
    ("TRIGAMMA", "u ψ₁(u) in 1/u, u ≥ 1", lambda t: mp.psi(1, 1 / t) / t, 1, (8, 7)),
    ("TETRAGAMMA", "u² ψ₂(u) in 1/u, u ≥ 1", lambda t: mp.psi(2, 1 / t) / t**2, 1, (9, 9)),
    ("PENTAGAMMA", "u³ ψ₃(u) in 1/u, u ≥ 1", lambda t: mp.psi(3, 1 / t) / t**3, 1, (10, 9)),
    ("ERF", "erf(x)/x in x², x ≤ 3/4", lambda z: mp.erf(mp.sqrt(z)) / mp.sqrt(z), 0.5625, (10, 0)),
    (
        "ERFCX",
        "exp(x²) erfc(x) in x, x ≥ 0",
        lambda x: mp.exp(x * x) * mp.erfc(x),
        1,
        (10, 11),
        lambda u: 3 * u / (1 - u),
    ),
]

if __name__ == "__main__":
    print('"""Written by scripts/fit_coefficients.py. Constant terms come first."""')
    for name, meaning, *problem in FITS:
        numerator, denominator, error = fit(*problem)
        parts = tuple(map(float, numerator)), tuple(map(float, denominator))
        print(f"\n# {meaning}; relative error {float(error):.0e}.")
        print(f"{name} = {parts if len(denominator) > 1 else parts[0]}")
