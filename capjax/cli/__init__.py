"""The command `capjax`. JAX and pandas are imported only once the arguments have been read."""

import atexit
import contextlib
import gc
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence

from capjax.cli.arguments import parse
from capjax.cli.console import Console
from capjax.errors import InputError
from capjax.remedies import spelled_as

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if argv is None:  # The process is the command's own, and holds little but its modules.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)  # A last search for garbage takes half a second.
    console = Console()
    debug = False
    try:
        args = parse(sys.argv[1:] if argv is None else argv)
        debug = args.debug
        with console.collecting(), spelled_as(args.flags):
            return _run(args, console)
    except SystemExit as stop:  # From --help and --version.
        return int(stop.code or 0)
    except KeyboardInterrupt:
        console.say("interrupted")
        return INTERRUPTED
    except BrokenPipeError:  # The reader has seen enough, as with `| head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except Exception as error:
        if debug:
            raise
        if isinstance(error, InputError | ImportError | OSError):
            console.say(f"error: {error}")
            return BAD_INPUT if isinstance(error, InputError) else FAILED
        reason = str(error).partition("\n")[0].rstrip(".")
        console.say(f"error: {type(error).__name__}: {reason}. --debug shows where.")
        return FAILED


def _run(args: Namespace, console: Console) -> int:
    from capjax.cli.demo import demo
    from capjax.cli.estimate import estimate
    from capjax.cli.lists import lists

    if not args.no_cache:
        _keep_compiled_programs()
    finished = {"demo": demo, "estimate": estimate, "lists": lists}[args.command](args, console)
    return {"done": 0, "unreliable": FAILED, "interrupted": INTERRUPTED}[finished]


def _keep_compiled_programs() -> None:
    """Turn on the cache. It only saves time, so a folder that cannot be used is passed over."""
    from capjax.runtime.cache import enable_compilation_cache, keep_programs_in

    warnings.filterwarnings("ignore", message="Error writing persistent compilation cache")
    of_jax = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    with contextlib.suppress(InputError, OSError, RuntimeError):
        if of_jax and not os.environ.get("CAPJAX_CACHE_DIR"):
            keep_programs_in(of_jax)
        else:
            enable_compilation_cache()
