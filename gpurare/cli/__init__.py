"""The command line. Exit status: 0 done, 2 bad input, 1 anything else."""

import gc
import logging
import os
import signal
import sys
import threading
from importlib import import_module
from types import ModuleType

from gpurare.cli.arguments import parsed
from gpurare.errors import BackendError, InputError


def _fail(message: object, status: int) -> int:
    print(f"gpurare: {message}", file=sys.stderr)
    return status


def _commands() -> ModuleType:
    """Imported after parsing, so that --help does not wait for SciPy."""
    if "gpurare.cli.commands" in sys.modules:
        return sys.modules["gpurare.cli.commands"]
    gc.disable()  # collecting during these imports, and after them at exit, takes a fifth of a short run
    try:
        return import_module("gpurare.cli.commands")
    finally:
        gc.freeze()
        gc.enable()


def main(argv: list[str] | None = None) -> int:
    arguments = parsed(sys.argv[1:] if argv is None else argv)
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    # Idle BLAS threads spin on the cores that the kernels need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    handler, log = logging.StreamHandler(), logging.getLogger("gpurare")
    handler.setFormatter(logging.Formatter("gpurare: %(message)s"))
    log.addHandler(handler)
    try:
        status: int = getattr(_commands(), arguments.command)(arguments)
        sys.stdout.flush()
        return status
    except InputError as error:
        return _fail(error, 2)
    except KeyboardInterrupt:
        return _fail("stopped; --resume finishes the batch" if arguments.command == "batch" else "stopped", 1)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (BackendError, ModuleNotFoundError, OSError) as error:
        return _fail(error, 1)
    except Exception as error:
        if os.environ.get("GPURARE_TRACEBACK"):
            raise
        return _fail(f"unexpected {type(error).__name__}: {error}. Set GPURARE_TRACEBACK=1 to see where", 1)
    finally:
        log.removeHandler(handler)
