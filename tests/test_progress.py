import io

from pyomo_probit.runtime import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_only_the_outermost_work_draws_a_bar_on_a_terminal(monkeypatch):
    monkeypatch.setattr("sys.stderr", terminal := Terminal())
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    with progress.progress("Outer", 2), progress.progress("Inner", 5) as step:
        step("")
    assert "Outer" in terminal.getvalue() and "0/2" in terminal.getvalue()
    assert "Inner" not in terminal.getvalue()
