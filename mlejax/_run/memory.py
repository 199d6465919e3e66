"""The memory that work may take on a device, and how wide a block of a program fits into it."""

import weakref
from collections.abc import Callable
from typing import Any

from mlejax._core.errors import InputError
from mlejax._core.options import current
from mlejax._core.precision import float_dtype
from mlejax._run.batch import shapes_of
from mlejax._run.devices import is_wide, working_devices

# What the GPU plan assumes of a device that does not report its memory, as a CPU does not.
_ASSUMED = 2**28
# Free memory comes in pieces, and libraries take workspace that no program declares.
_USABLE = 0.8
# The rest of a budget is for what is held between programs, such as a bootstrap's samples.
_FOR_PROGRAMS = 0.75
_HELD_NUMBERS, _WIDE_HELD_NUMBERS = 2**22, 2**27
# A program that fits is compiled again, wider, only if that gains this factor.
_WORTH_WIDENING = 4
# Even a compiled program takes milliseconds to give its account.
_MEASURED: weakref.WeakKeyDictionary[Any, dict[Any, int]] = weakref.WeakKeyDictionary()


def power_below(count: int) -> int:
    return 1 << max(count, 1).bit_length() - 1


def _reported(free: bool) -> int | None:
    sizes = [
        int(stats["bytes_limit"]) - free * int(stats.get("bytes_in_use", 0))
        for stats in (device.memory_stats() for device in working_devices())
        if stats and "bytes_limit" in stats
    ]
    return max(int(_USABLE * min(sizes)), 1) if sizes else None


def _limited(free: bool) -> int | None:
    if not is_wide():
        return current().memory
    return min(filter(None, (current().memory, _reported(free))), default=_ASSUMED)


def budget() -> int | None:
    """The bytes that work may take now on each working device; None if nothing limits them."""
    return _limited(free=True)


def capacity() -> int | None:
    """The same if the devices were empty. What keys a program must not move with their use."""
    return _limited(free=False)


def held_numbers() -> int:
    """How many numbers may wait between programs: in an eighth of the budget, and once copied."""
    most = _WIDE_HELD_NUMBERS if is_wide() else _HELD_NUMBERS
    return most if (total := budget()) is None else max(min(most, total // 64), 1)


def is_exhausted(error: BaseException) -> bool:
    """Whether memory ran out. JAX says so by several kinds of exception."""
    text = str(error)
    said = "RESOURCE_EXHAUSTED" in text or "out of memory" in text.lower()
    return said or isinstance(error, MemoryError)


def working_bytes(program: Any, shapes: list[Any]) -> int:
    """What one call allocates beside its arguments. The call then finds the program compiled."""
    known = _MEASURED.setdefault(program, {})
    key = working_devices()[0].device_kind, float_dtype(), shapes_of(shapes)
    if key not in known:
        known[key] = _measured(program, shapes)
    return known[key]


def _measured(program: Any, shapes: list[Any]) -> int:
    built = (
        program.lower(*shapes).compile() if hasattr(program, "lower") else program.compile(*shapes)
    )
    found = built.memory_analysis()
    return 0 if found is None else found.temp_size_in_bytes + found.output_size_in_bytes


def refuse_excess(needed: int) -> None:
    """For work that cannot be divided further. Only the user's own limit is certain to be one."""
    if (allowed := current().memory) is not None and needed > allowed:
        raise InputError(
            f"memory is {allowed:,} bytes, and the least piece of this work needs {needed:,}. "
            "Raise it, or leave it out."
        )


class Needs:
    """The bytes that one program's blocks need, by their width, as far as that is known."""

    def __init__(self) -> None:
        self._bytes: dict[int, int] = {}

    def fit(
        self,
        measure: Callable[[int], int],
        guess: Callable[[int], int],
        wanted: int,
        flying: Callable[[int], int],
        shared: int,
    ) -> tuple[int, int]:
        """A width up to `wanted`, and how many such blocks may be in flight at once.

        Args:
            measure: The bytes of a block of some width, for which it compiles.
            guess: The width that is likely to fit into some bytes.
            flying: How many blocks of some width would be in flight.
            shared: The bytes that all the blocks need together.
        """
        if (total := budget()) is None:
            return wanted, flying(wanted)
        room, known = max(int(_FOR_PROGRAMS * total) - shared, 0), dict(self._bytes)

        def scaled(width: int) -> int:
            """Memory is nearly proportional to the width."""
            return min(power_below(width * room // (self._bytes[width] * flying(1))), wanted)

        width = scaled(max(known)) if known else min(guess(room), wanted)
        fitting = [own for own in known if own <= wanted and known[own] * flying(own) <= room]
        if _WORTH_WIDENING * max(fitting, default=0) > width:
            width = max(fitting)
        may_widen = width >= max(known, default=0)
        while True:
            if width not in self._bytes:
                try:
                    self._bytes[width] = max(measure(width), 1)
                except Exception as error:  # A GPU's compiler tries some kernels out.
                    if width == 1 or not is_exhausted(error):
                        raise
                    self.failed(width, flying(width))
            needed = self._bytes[width]
            if needed * flying(width) <= room:
                if not (may_widen and scaled(width) >= _WORTH_WIDENING * width):
                    return width, flying(width)
            elif width == 1:
                refuse_excess(needed + shared)
                return 1, max(room // needed, 1)
            width, may_widen = scaled(width), False

    def failed(self, width: int, flying: int) -> None:
        """Memory ran out. This width is tried again only under a larger budget."""
        if (total := budget()) is not None:
            self._bytes[width] = max(self._bytes.get(width, 0), total // flying)
