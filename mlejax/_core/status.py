"""How a fit ended."""

import enum


class Status(enum.IntEnum):
    """The verdict on a fit. The numbers never change; docs/diagnosis.md explains each member.

    >>> import mlejax as mle
    >>> mle.fit(lambda mu, y: -((y - mu) ** 2), [1.0, 2.0], init=0.0).status
    <Status.CONVERGED: 0>
    """

    CONVERGED = 0
    BOUNDARY = 1
    DIVERGED = 2
    SINGULAR = 3
    NOT_MAXIMUM = 4
    MAX_STEPS = 5
    STALLED = 6
    NONFINITE = 7
    NO_DATA = 8
    UNVERIFIED = 9
    INVALID_MODEL = 10


# Two interim codes, which no fit shows: still searching, and stopped without a certificate.
RUNNING = -2
UNDECIDED = -1
