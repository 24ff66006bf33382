"""What keeps a coder, a stream or a file from going on as if whole after a call was cut short.

A signal's handler can raise between any two steps, and no clean-up is safe from that. So a call
says that it has begun before it changes anything, and that it has ended as its very last step.
Whatever stops it between the two, even a fork, leaves the guard refusing every later call.
"""

import functools
import traceback
from collections.abc import Callable, Iterator
from types import FunctionType
from typing import Any, TypeVar, cast

from fecstream_codecs.base.errors import FecError, OutputSizeError
from fecstream_codecs.base.system import forks

Item = TypeVar("Item")
Method = TypeVar("Method", bound=Callable[..., Any])


def interrupted() -> FecError:
    return FecError("an earlier call was interrupted or failed, so this stream may lack a part")


def forked() -> FecError:
    return FecError("this stream was under way when the process forked, and belongs to the parent")


def has_lasting_cause(error: BaseException | None) -> bool:
    """Whether we or the system raised it, and so it is as true of the next call."""
    return isinstance(error, FecError) or (isinstance(error, OSError) and bool(error.errno))


class Guard:
    """What shares a connection or a file with a child process is not `forkable`."""

    def __init__(self, forkable: bool = True) -> None:
        self.begun = self.ended = 0
        self.failure: BaseException | None = None
        self._forks = None if forkable else len(forks)

    @property
    def is_broken(self) -> bool:
        return self.begun != self.ended

    def check(self) -> None:
        if self.begun != self.ended:
            raise self.failure.with_traceback(None) if self.failure else interrupted()
        if self._forks is not None and self._forks != len(forks):
            raise forked()

    def begin(self) -> None:
        """The arguments are accepted, and from here on the call has an effect."""
        self.begun += 1

    def fail(self, error: BaseException) -> None:
        self.begun += 1
        # To raise a time-out again would keep a loop that retries going for ever.
        if self.failure is None and has_lasting_cause(error):
            self.failure = error

    def until_used_up(self, items: Iterator[Item]) -> Iterator[Item]:
        """For a call that does its work while its result is read."""
        self.check()
        self.begun += 1
        return self._then_end(items, self.begun)

    def _then_end(self, items: Iterator[Item], begun: int) -> Iterator[Item]:
        yield from items
        self.ended = begun


def guarded(method: Method) -> Method:
    """For the methods of an object with a `_guard`. Any other decorator goes inside this one.

    An error that is raised on purpose before `begin` refuses the call, and does no harm. A method
    in C cannot say that it has begun, so only the errors that it raises itself are refusals.
    """
    is_in_c = not isinstance(method, FunctionType)

    @functools.wraps(method)
    def call(self: Any, /, *args: Any, **kwargs: Any) -> Any:
        guard, before = self._guard, self._guard.begun
        try:
            guard.check()
            result = method(self, *args, **kwargs)
            guard.ended = guard.begun
            return result
        except StopIteration:
            guard.ended = guard.begun
            raise
        except BaseException as error:
            on_purpose = isinstance(error, TypeError | ValueError) or has_lasting_cause(error)
            is_from_python = error.__traceback__ and error.__traceback__.tb_next
            had_effect = guard.begun != before or (is_in_c and is_from_python)
            has_result = isinstance(error, OutputSizeError) and not guard.is_broken
            if (had_effect and not has_result) or not on_purpose:
                guard.fail(error)
            if on_purpose:  # As in `releasing_buffers`.
                traceback.clear_frames(error.__traceback__)
            raise

    return cast(Method, call)


class GuardedIterator(Iterator[Item]):
    """A generator that has raised seems to have ended. This goes on raising."""

    def __init__(self, items: Iterator[Item], guard: Guard) -> None:
        self._items, self._guard = items, guard

    @guarded
    def __next__(self) -> Item:
        self._guard.begin()
        return next(self._items)
