"""The `pyomo-probit` command. Bad input ends with one line and exit code 2, a failed solve with code 1."""

import sys
import warnings
from collections.abc import Sequence

from pyomo_probit.cli.advice import with_flags
from pyomo_probit.cli.arguments import parser
from pyomo_probit.errors import ConvergenceError, InputError


def main(arguments: Sequence[str] | None = None) -> int:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default", UserWarning)
        code, failure = _run(arguments)
    for warning in caught:  # They come first, and also after a failure, which they may explain.
        _say(f"warning: {warning.message}")
    if code:
        _say(f"error: {failure}")
    return code


def _run(arguments: Sequence[str] | None) -> tuple[int, str]:
    try:
        options = parser().parse_args(arguments)
        from pyomo_probit.cli import commands  # These take seconds, which `--help` need not wait for.
        from pyomo_probit.runtime.first_run import announce_on_standard_output

        announce_on_standard_output()
        getattr(commands, options.command)(options)
    except KeyboardInterrupt:
        return 130, "interrupted"
    except (InputError, ImportError) as error:
        return 2, str(error)
    except (ConvergenceError, TimeoutError) as error:
        return 1, str(error)
    except Exception as error:
        return 1, f"{type(error).__name__}: {error}"
    return 0, ""


def _say(message: str) -> None:
    print("pyomo-probit:", with_flags(message), file=sys.stderr)
