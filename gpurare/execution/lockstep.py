"""Runs several estimations in step, so that the rounds which they ask for at one time become one."""

import contextvars
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

from greenlet import getcurrent, greenlet

Order = TypeVar("Order")
Result = TypeVar("Result")


class Lockstep(Generic[Order]):
    """Each estimation is a coroutine, and they take turns in a fixed order, so a seed still repeats them."""

    def __init__(self, serve: Callable[[list[Order]], None]):
        self._serve = serve
        self._members: set[Any] = set()

    def order(self, orders: list[Order]) -> None:
        """Returns once they have been served."""
        current: Any = getcurrent()
        current.parent.switch(orders) if current in self._members else self._serve(orders)

    def together(self, tasks: Sequence[Callable[[], Result]]) -> list[Result]:
        """Their results. They may call this in turn."""
        if len(tasks) == 1:
            return [tasks[0]()]
        members = [greenlet(task) for task in tasks]
        results: dict[greenlet, Result] = {}
        for member in members:
            member.gr_context = contextvars.copy_context()
        self._members.update(members)
        try:
            while len(results) < len(members):
                orders: list[Order] = []
                for member in (member for member in members if not member.dead):
                    reply = member.switch()
                    if member.dead:
                        results[member] = reply
                    else:
                        orders += reply
                if orders:
                    self.order(orders)
            return [results[member] for member in members]
        finally:
            self._members.difference_update(members)
            for member in filter(None, members):  # those left waiting by another's error
                member.throw()
