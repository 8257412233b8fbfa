"""The commands, and how they end."""

import argparse
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import slbfgs
from slbfgs._cli import bench, fit, predict

_BAD_INPUT, _INTERRUPTED, _CLOSED_PIPE = 2, 130, 141  # 1 is for a fit that did not converge
_COMMANDS = {"fit": fit, "predict": predict, "bench": bench}


def main(arguments: Sequence[str] | None = None) -> int:
    if arguments is None:  # a process of its own, which need never look at SciPy's objects again
        gc.freeze()
    options = _parser().parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):  # names and labels can be in any script
        sys.stdout.reconfigure(encoding="utf-8")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = _show_warning
            status = _COMMANDS[options.command].run(options)
        sys.stdout.flush()
        return status
    except BrokenPipeError:  # as after `| head`; Python would flush again when it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _CLOSED_PIPE
    except KeyboardInterrupt:
        print("slbfgs: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        cause = "; ".join([str(error) or "out of memory", *getattr(error, "__notes__", [])])
        print(f"slbfgs: error: {cause}", file=sys.stderr)
        return _BAD_INPUT


def _show_warning(message: Any, *where: Any, **more: Any) -> None:
    print(f"slbfgs: warning: {message}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="slbfgs",
        description="Fit linear models to high precision, with nothing to tune or rescale.",
        epilog="`slbfgs fit --help` has examples.",
    )
    parser.add_argument("--version", action="version", version=f"slbfgs {slbfgs.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in _COMMANDS.items():
        command = commands.add_parser(
            name,
            help=module.PURPOSE,
            description=module.PURPOSE,
            epilog=module.EXAMPLES,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # or a new flag could break a script
        )
        module.add_arguments(command)
    return parser
