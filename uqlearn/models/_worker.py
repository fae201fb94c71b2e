"""The loop of a worker process: load a function, then call it on request.

This file is run as a script and imports nothing from uqlearn, so that a worker starts quickly.
"""

import errno
import os
import pickle
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import cloudpickle

_LENGTH_BYTES = 8


def describe_exception(error: BaseException) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{place}"


@contextmanager
def _broken_pipes() -> Iterator[None]:
    """Windows reports a pipe whose reader is gone as an invalid argument."""
    try:
        yield
    except OSError as error:
        if error.errno == errno.EINVAL:
            raise BrokenPipeError from error
        raise


def send(pipe: IO[bytes], message: object) -> None:
    data = cloudpickle.dumps(message)
    with _broken_pipes():
        pipe.write(len(data).to_bytes(_LENGTH_BYTES, "little"))
        pipe.write(data)
        pipe.flush()


def receive(pipe: IO[bytes]) -> Any:
    length = int.from_bytes(pipe.read(_LENGTH_BYTES), "little")
    data = pipe.read(length)
    if not data or len(data) < length:
        raise EOFError
    return pickle.loads(data)


def _take_pipes() -> tuple[IO[bytes], IO[bytes]]:
    """Move the pipes off the standard streams, where a function that prints or reads would garble them."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    # Standard output was set up for a pipe, in a code page where a Greek letter would crash the run.
    sys.stdout = sys.stderr
    return requests, replies


def _load(pickled: bytes, folder: str, path: list[str], environment: dict[str, str]) -> Any:
    os.chdir(folder)
    sys.path[:] = path
    os.environ.update(environment)
    return pickle.loads(pickled)


def _serve(requests: IO[bytes], replies: IO[bytes]) -> None:
    func: Any = None
    while True:
        try:
            action, args, kwargs = receive(requests)
        except EOFError:
            return
        try:
            if action == "load":
                func = _load(*args)
            send(replies, ("returned", func(*args, **kwargs) if action == "call" else None))
        except Exception as error:
            fatal = getattr(error, "stops_the_study", False)
            send(replies, ("stopped", str(error)) if fatal else ("raised", describe_exception(error)))


if __name__ == "__main__":
    requests, replies = _take_pipes()
    # With the driver gone, nobody is left to take a reply.
    with suppress(BrokenPipeError), _broken_pipes(), replies:
        _serve(requests, replies)
