"""What a run says as it goes, on standard error."""

import sys
import threading
from typing import Self

from tqdm import tqdm

_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} sweeps [{elapsed}<{remaining}]"


class Progress:
    """A bar on a terminal or in a notebook, and plain lines in a log."""

    def __init__(self, enabled: bool) -> None:
        self._enabled = enabled
        self._live = enabled and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        self._bar: tqdm | None = None
        self._reached: list[int] = []
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._close()

    def say(self, text: str) -> None:
        if self._enabled:
            self._close()
            print(text, file=sys.stderr, flush=True)

    def stage(self, name: str) -> None:
        self.say(f"{name.capitalize()} ...")

    def count(self, chains: int, done: int, until: int) -> None:
        """Every chain has made `done` sweeps and is to go on to `until`."""
        self._reached = [done] * chains
        if not self._live:
            self.say(f"Sampling {chains} chains to sweep {until:,} ...")
        elif self._bar is None:
            self._bar = tqdm(desc="Sampling", total=chains * until, bar_format=_FORMAT, leave=False)
        else:
            self._bar.total = chains * until

    def reach(self, chain: int, sweep: int) -> None:
        with self._lock:
            if self._bar is not None:
                self._bar.update(sweep - self._reached[chain])
            self._reached[chain] = sweep

    def _close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
