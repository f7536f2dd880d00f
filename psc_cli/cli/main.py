"""The `psc` command. Numerical libraries are imported only once a subcommand runs."""

import gc
import logging
import os
import sys
from collections.abc import Sequence

import click

from psc_cli import __version__, log
from psc_cli.cli import (
    apply,
    budget,
    demo,
    export,
    image,
    inspect,
    pointing_model,
    predict,
    report,
    selfcal,
    simulate,
    solve_di,
    solve_pointing,
    solve_shape,
)
from psc_cli.cli.help import Program
from psc_cli.cli.stopping import leave_if_stopped, stop_on_signals
from psc_cli.errors import PscError
from psc_cli.running.allocator import recycle_memory
from psc_cli.running.cache import house_libraries
from psc_cli.running.guard import guarded

_MODULES = [predict, solve_di, solve_pointing, solve_shape, apply, budget, image, selfcal]
_MODULES += [simulate, demo, inspect, export, report, pointing_model]


@click.group(
    cls=Program,
    commands=[module.run for module in _MODULES],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
    epilog="`psc COMMAND --help` describes a command. Exit codes: 0 done, 1 bad input or nothing solvable, 2 usage, "
    "3 quality gate failed, 75 Measurement Set locked.",
)
@click.version_option(__version__, prog_name="psc")
def psc() -> None:
    """Pointing self-calibration for radio interferometers.

    psc measures where each dish really pointed, from the target field in a Measurement Set and an imager's model of
    that field, and takes the error out of the data.
    """


psc.example = f"{solve_pointing.EXAMPLE}\npsc report obs.ms"


def execute(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit code. Failures become one message on standard error."""
    try:
        with guarded():
            return psc.main(arguments, "psc", standalone_mode=False) or 0
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except PscError as error:
        message = str(error)
        code = error.exit_code
    except MemoryError:
        message = "out of memory: lower --memory or --threads, or select less data"
        code = 1
    except OSError as error:
        message = f"{error.filename or 'input or output'}: {error.strerror or error}; check the path and the disk"
        code = 1
    except Exception as error:
        if log.isEnabledFor(logging.DEBUG):
            raise
        message = f"unexpected {type(error).__name__}: {error}; -v shows where, for a bug report"
        code = 1
    leave_if_stopped()  # a library may have turned the stop into an error of its own
    print(f"psc: error: {message}", file=sys.stderr)
    return code


def main() -> None:
    """The entry point."""
    for variable in "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS":
        os.environ[variable] = "1"  # psc's own threads are the only ones
    house_libraries()
    recycle_memory()
    try:
        stop_on_signals()
        code = execute()
    finally:
        leave_if_stopped()
    gc.freeze()  # or Python spends a fifth of a second taking Numba apart
    sys.exit(code)
