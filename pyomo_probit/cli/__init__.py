"""The `pyomo-probit` command. Bad input ends with one line and exit code 2, a failed solve with code 1."""

import re
import sys
import warnings
from collections.abc import Sequence

from pyomo_probit.cli.arguments import parser
from pyomo_probit.errors import ConvergenceError, InputError
from pyomo_probit.runtime.kernels import on_first_compile

_COMPILING = "Compiling the numerical kernels. This happens on the first run only, and takes up to a minute."
_KEYWORD = re.compile(
    r"\b(encoding|decimal|sheet|matrix|lookup|zones|columns|length_unit|speed_unit|zone_nodes)=(\{.*?\}+)?"
)


def main(arguments: Sequence[str] | None = None) -> int:
    with (
        warnings.catch_warnings(record=True) as caught,
        on_first_compile(lambda: print(_COMPILING, flush=True)),
    ):
        warnings.simplefilter("default", UserWarning)
        try:
            options = parser().parse_args(arguments)
            options.command(options)
        except KeyboardInterrupt:
            return _fail("interrupted", 130)
        except (InputError, ImportError) as error:
            return _fail(str(error), 2)
        except (ConvergenceError, TimeoutError) as error:
            return _fail(str(error), 1)
        except Exception as error:
            return _fail(f"{type(error).__name__}: {error}", 1)
    for warning in caught:
        _say(f"warning: {warning.message}")
    return 0


def _fail(message: str, code: int) -> int:
    _say(f"error: {message}")
    return code


def _say(message: str) -> None:
    """On one line, with the library's keywords spelt as flags."""
    flagged = _KEYWORD.sub(lambda found: f"--{found[1].replace('_', '-')} ", message)
    print("pyomo-probit:", re.sub(r" ([.,])( |$)", r"\1\2", " ".join(flagged.split())), file=sys.stderr)
