"""Running one of pandapower's converters: its log becomes notes, and its failure an error."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from threading import get_ident

from rpd.core.host import ignoring_warnings
from rpd.errors import InputError
from rpd.io.converted.remarks import Remarks


@contextmanager
def converting(name: str, loggers: Iterable[str], remarks: Remarks) -> Iterator[None]:
    """The converters log under the bare names of their classes, so each must be listed."""
    thread = get_ident()

    def intercept(record: logging.LogRecord) -> bool:
        if get_ident() != thread:
            return True
        if record.levelno >= logging.WARNING:
            remarks.add("pandapower's converter says: {}", record.getMessage()[:200])
        return False

    silenced = [logging.getLogger(logger) for logger in loggers]
    for logger in silenced:
        logger.addFilter(intercept)
    try:
        with ignoring_warnings():
            yield
    except Exception as error:  # they raise whatever pandas makes of unexpected data
        raise InputError(
            f"{name}: pandapower's converter fails on it ({type(error).__name__}: "
            f"{str(error)[:200]}). Check the file with the program that wrote it."
        ) from None
    finally:
        for logger in silenced:
            logger.removeFilter(intercept)
