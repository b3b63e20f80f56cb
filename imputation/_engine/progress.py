"""What a run says as it goes, on standard error."""

import sys
import time
from collections.abc import Sequence

from tqdm import tqdm

from .._core.errors import counted

LOG_EVERY = 8  # seconds
MOST_SHARE = 0.99  # that is shown, since only the verdict can say that a run has ended
LEAST_TIMED = 0.5  # seconds of sweeps, from which the time left is estimated


class Progress:
    """A bar on a terminal or in a notebook, and plain lines in a log.

    A run's length is not known until it has converged. So each sweep takes its part of what is
    left of the bar, by the length that is then expected: the bar slows, and never falls back.
    """

    def __init__(self, enabled: bool) -> None:
        self._enabled = enabled
        self._live = enabled and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        self._bar: tqdm | None = None
        self._until = 0  # the target in the last plain line
        self._said = time.monotonic()  # the time of the last line
        self._expected = 0  # sweeps of each chain
        self._share = 0.0
        self._done: int | None = None  # sweeps of all chains, when they were last shown
        self._timed: tuple[float, int] | None = None  # the time and sweeps when compiling had ended

    def expect(self, sweeps: int) -> None:
        """Note how many sweeps each chain will probably make in all."""
        self._expected = sweeps

    def say(self, text: str) -> None:
        """Write a line, after clearing any bar."""
        if self._enabled:
            self.close()
            sys.stderr.write(f"{text}\n")  # in one piece, since strata speak from several threads
            sys.stderr.flush()
            self._said = time.monotonic()

    def reach(self, sweeps: Sequence[int], until: int) -> None:
        """Show that the chains have made these numbers of sweeps, on their way to `until`."""
        if not self._enabled:
            return
        done, total = sum(sweeps), len(sweeps) * max(until, self._expected)
        left = self._advance(done, total)
        text = f"sweep {done // len(sweeps):,}{time_left(left)}"
        if self._live:
            if self._bar is None:
                shape = "Sampling: {percentage:3.0f}%|{bar}| {desc}"
                self._bar = tqdm(
                    total=1, initial=self._share, desc=text, leave=False, bar_format=shape
                )
            self._bar.n = self._share
            self._bar.set_description_str(text)
        elif until != self._until or time.monotonic() > self._said + LOG_EVERY:
            self.say(f"Sampling {counted(len(sweeps), 'chain')}: {self._share:.0%} done, {text}")
            self._until = until

    def _advance(self, done: int, total: int) -> float | None:
        """Move the share on, and return the seconds left if the pace is known."""
        now, before, self._done = time.monotonic(), self._done, done
        if before is None or done < before:  # a first attempt, or another that starts afresh
            before, self._timed = 0, None
        elif done > before:
            self._timed = self._timed or (now, done)
        self._share += (MOST_SHARE - self._share) * (done - before) / max(total - before, 1)
        began, first = self._timed or (now, done)
        if done == first or now - began < LEAST_TIMED:
            return None
        return (total - done) * (now - began) / (done - first)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


def time_left(seconds: float | None) -> str:
    """Return the end of a line of progress, which is empty if there is no estimate."""
    if seconds is None:
        return ""
    size, unit = (1, "s") if seconds < 100 else (60, "min") if seconds < 6000 else (3600, "h")
    return f", about {max(round(seconds / size), 1)} {unit} left"
