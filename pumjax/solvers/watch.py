"""What a caller hears of a run on the host: its progress, and now and then its state."""

import time
from collections.abc import Callable
from typing import Any

_REPORT_SECONDS = 0.25  # A callback hears of the steps about this often.
CHECKPOINT_SECONDS = 60.0  # A run that is killed loses about so much.
_WORK_PER_CHECKPOINT = 10  # One that takes long to make and save is followed by this many times as much work.

Offer = Callable[[Callable[[], Any]], None]
"""Takes a function that gives a state, and calls it only if that state is wanted."""


class Watch:
    """Passes progress to a caller's callback and states to a checkpoint, and remembers a request to stop."""

    def __init__(
        self,
        callback: Callable[[int, float], bool | None] | None = None,
        checkpoint: Callable[[Any], Any] | None = None,
        pause: float = _REPORT_SECONDS,
    ) -> None:
        self.callback, self.pause, self.stopped, self._next_report = callback, pause, False, 0.0
        self._checkpoint, self._next_checkpoint = checkpoint, time.perf_counter() + CHECKPOINT_SECONDS
        self.offer: Offer = self._keep

    def report(self, count: Any, residual: Any) -> None:
        """Call the callback, if there is one."""
        if self.callback is not None and not self.stopped:
            self.stopped = self.callback(int(count), float(residual)) is True
            self._next_report = time.perf_counter() + self.pause
            self._next_checkpoint *= not self.stopped  # The state is saved at once, since judging it takes time.

    @property
    def is_due(self) -> bool:
        """Whether the callback has waited long enough for news of the steps."""
        return self.callback is not None and time.perf_counter() >= self._next_report

    def _keep(self, state: Callable[[], Any]) -> None:
        if self._checkpoint is not None and (began := time.perf_counter()) >= self._next_checkpoint:
            self._checkpoint(state())
            now = time.perf_counter()
            self._next_checkpoint = now + max(CHECKPOINT_SECONDS, _WORK_PER_CHECKPOINT * (now - began))

    def counting(self, count: Any, own_steps: bool = False, kept: Callable[[Any], Any] | None = None) -> "Watch":
        """Return the watch of an inner run. It reports this count, and with ``own_steps`` adds that run's to it.

        ``kept`` turns a state of that run into one of this. Without it, none is passed on.
        """

        def callback(steps: int, residual: float) -> bool:
            self.report(count + steps * own_steps, residual)
            return self.stopped

        inner = Watch(self.callback and callback)
        inner.stopped = self.stopped
        if kept is not None:
            inner.offer = lambda state: self.offer(lambda: kept(state()))
        return inner

    def keeping(self, kept: Callable[[Any], Any]) -> "Watch":
        """Return the watch of an inner run that counts as this one does."""
        return self.counting(0, own_steps=True, kept=kept)
