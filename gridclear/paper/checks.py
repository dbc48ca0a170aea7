"""A printed value beside a computed one."""

from typing import NamedTuple


class Check(NamedTuple):
    where: str
    what: str
    printed: str
    computed: float
    correct: str | None = None  # where the paper is known to be wrong

    @property
    def verdict(self) -> str:
        expected = self.correct or self.printed
        digits = len(expected.partition(".")[2])
        # Half a unit of the last digit shown, so that a tie may round either way.
        if not abs(self.computed - float(expected)) <= 0.5000001 * 10**-digits:
            return "MISMATCH"
        return "corrected" if self.correct else "agrees"
