"""Supports are values: checked when made, immutable and hashable."""

import dataclasses

import numpy as np
import pytest

from mlejax._core.errors import InputError
from mlejax._model import support


def trials(params, x):
    return x


def test_supports_compare_and_hash_by_value():
    pairs = [
        (support.interval(0, np.inf), support.positive),
        (support.interval(-np.inf, np.inf), support.real),
        (support.integers(0, trials), support.integers(hi=trials)),
        (support.finite(range(2)), support.finite(np.array([0, 1], np.int8))),
        (support.finite(np.eye(2)), support.finite([[1.0, 0.0], [0.0, 1.0]])),
    ]
    assert all(a == b and hash(a) == hash(b) for a, b in pairs)
    assert len({a for a, _ in pairs} | {support.integers()}) == len(pairs) + 1


def test_supports_are_immutable():
    values = np.array([1.0, 2.0])
    listed = support.finite(values)
    values[0] = 5.0
    assert listed.values.tolist() == [1.0, 2.0]
    assert not listed.values.flags.writeable
    with pytest.raises(dataclasses.FrozenInstanceError):
        support.positive.lo = 1.0


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: support.interval(1, 1), "less than hi"),
        (lambda: support.interval(np.nan, 1), "lo is nan"),
        (lambda: support.interval("0", 1), "Give a number"),
        (lambda: support.interval(0, [1, 2]), "Give a number"),
        (lambda: support.interval(0, lambda params: 1), "two arguments"),
        (lambda: support.interval(np.inf, trials), "leaves nothing"),
        (lambda: support.integers(0.5), "whole number"),
        (lambda: support.integers(3, 2), "must not exceed"),
        (lambda: support.integers(0, trials).bounds({}, np.ones(2)), "one number"),
        (lambda: support.finite([]), "at least one"),
        (lambda: support.finite(3), "at least one"),
        (lambda: support.finite(["a", "b"]), "Code categories"),
        (lambda: support.finite([[1, 2], [3]]), "one shape"),
        (lambda: support.finite([0, np.nan]), "NaN"),
        (lambda: support.finite([[0, 1], [0, 1]]), "repeats"),
        (lambda: support.finite(range(100_001)), "limit is 100,000"),
    ],
)
def test_bad_supports_are_refused(make, words):
    with pytest.raises(InputError, match=words):
        make()
