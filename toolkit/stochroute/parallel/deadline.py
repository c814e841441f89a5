"""Giving up on a call whose own time-out cannot be trusted."""

from collections.abc import Callable
from concurrent.futures import Future
from threading import Thread
from typing import TypeVar

Result = TypeVar("Result")


def call_within(timeout_s: float, function: Callable[[], Result]) -> Result:
    """`function()`, or TimeoutError. It runs on a daemon thread, which is then left behind."""
    outcome: Future[Result] = Future()

    def run() -> None:
        try:
            outcome.set_result(function())
        except Exception as error:  # noqa: BLE001 - raised again in the caller's thread
            outcome.set_exception(error)

    Thread(target=run, daemon=True).start()
    return outcome.result(max(timeout_s, 0))
