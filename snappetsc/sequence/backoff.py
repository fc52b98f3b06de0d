"""When to guess, and when to leave the program to its own solver.

The policy reads counts and residuals, never the clock: runs repeat exactly, and ranks agree unasked.
"""

import math

_FIRST_CREDIT, _MOST_CREDIT, _CREDIT_ON_WAKING = 6, 12, 3
_LONGEST_STRIDE, _LONGEST_NAP = 8, 64


class BackOff:
    """Guessing runs on credit, which accepted solves earn and useless guesses spend.

    With none left it sleeps. Asleep it only adds some solutions to the basis, which costs no product, and
    wakes when one of them lies close to the span of those before.
    """

    def __init__(self) -> None:
        self._credit = _FIRST_CREDIT
        self._best_gain = 0.0
        self._novelty = 1.0  # of the last solution that was added
        self._alarm = 1.0  # the novelty that was not low enough last time
        self._nap = 0  # the shortest sleep; doubles with each waking that came to nothing
        self._slept = 0
        self._stride = 1
        self._countdown = 0

    @property
    def awake(self) -> bool:
        return self._credit > 0

    def wake(self) -> None:
        if not self.awake:
            self._credit, self._best_gain = _CREDIT_ON_WAKING, 0.0

    def accepted(self) -> None:
        self._credit = min(self._credit + 2, _MOST_CREDIT)
        if self._credit == _MOST_CREDIT:
            self._nap = 0

    def missed(self, gain: float, paid: bool) -> None:
        """A guess gave the fraction ``gain`` of the digits, and ``paid`` for itself in iterations or not."""
        if paid:
            self._credit = min(self._credit + 1, _MOST_CREDIT)
        elif gain < self._best_gain + 0.05:
            self._credit -= 1
        self._best_gain = max(self._best_gain, gain)
        if not self.awake:
            self._alarm, self._slept, self._stride, self._countdown = self._novelty, 0, 1, 0
            self._nap = min(max(2 * self._nap, 2), _LONGEST_NAP)

    def wants_solution(self) -> bool:
        """Whether the solution of this full solve should join the basis. Call it once a solve."""
        if self.awake:
            return True
        self._slept += 1
        self._countdown -= 1
        return self._countdown <= 0

    def added(self, novelty: float, tolerance: float, filling: bool) -> None:
        """A solution joined the basis.

        ``novelty`` is the relative size of its part outside the span, and ``tolerance`` is relative too.
        While the basis is ``filling`` for the first time, every solution is taken: a family of 20
        independent solutions looks unrelated until the 21st.
        """
        falling, self._novelty = novelty < 0.3 * self._novelty, novelty
        if self.awake:
            return
        self._stride = 1 if falling or filling else min(2 * self._stride, _LONGEST_STRIDE)
        self._countdown = self._stride
        close = novelty <= max(min(math.sqrt(tolerance), 0.1 * self._alarm), tolerance)
        if close and self._slept >= self._nap:
            self.wake()
