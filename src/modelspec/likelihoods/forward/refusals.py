"""Why a model's discrete quantities cannot be summed out."""

from __future__ import annotations

from modelspec.errors import listing

MOST_TERMS = 30_000_000  # in one table of a sum
MOST_VALUES = 1_000_000  # of one item
MOST_JOINT_STATES = 512  # of one unit in the forward algorithm, whose work grows as their square


class CannotSum(Exception):
    """There is no exact sum. The `cause` is a clause, and the `hint` says what to do instead."""

    def __init__(self, cause: str, hint: str = "") -> None:
        super().__init__(cause)
        self.cause = cause
        self.hint = hint


class TooLarge(CannotSum):
    """There is an exact sum, but it has too many terms."""

    def __init__(self, cause: str) -> None:
        hint = (
            "Sums stay small if each observation uses few discrete cells, and counts are in the hundreds at most. "
            "Make a large count continuous, as with `lognormal`. Or write it as a state with an `initial` "
            "distribution, and use `--integrate particles` or `--method pmcmc`."
        )
        super().__init__(cause, hint)


def require_small(terms: int, names: str) -> None:
    """Refuses a table with more than `MOST_TERMS` terms, before it is made."""
    if terms > MOST_TERMS:
        shown = f"{terms:,}" if terms < 10**15 else "over 1e15"
        raise TooLarge(f"the exact sum over {names} needs {shown} terms at once, and the limit is {MOST_TERMS:,}")


class BoundReached(Exception):
    """The bounds on the counts `names` matter, and cannot be raised from `bound`."""

    def __init__(self, names: list[str], bound: int) -> None:
        super().__init__(names, bound)
        self.names = names
        self.bound = bound

    @property
    def cause(self) -> str:
        names = listing(f"`{name}`" for name in self.names)
        return f"{names} may be over {self.bound:,} at the starting values, which is too many to sum over"
