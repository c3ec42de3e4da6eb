"""Reports on Austin and on Roanoke, and saving and loading. `report.py FOLDER` keeps the files there.

Austin's report is timed against the last release's, which draws its maps with bokeh.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from common import DATA, LAST_RELEASE, ROANOKE_HOURS, city, release, report, timed, warm_up
from day import problem, rates_by_the_mile

import pyomo_probit as pp

sys.path.append(str(Path(__file__).parents[1]))
from tests import browser as browsers

OBJECTIVES = {"Most revenue": "revenue", "Least time": "total_time", "Most welfare": "welfare"}
RANGES = {"value_of_time": (0.7, 1.3), "demand": (0.9, 1.1), "sensitivity": (0.5, 2)}
UNITS = {"money": "$", "time": "minutes", "length": "miles", "period": "weekday"}


def warm_up_reports(folder):
    warm_up()
    town = pp.ProbitSUE(*pp.datasets.town(100), beta=0.3, draws=64, routes="all")
    town.solve(toll={1: 1}).change_from(town.solve()).to_html(Path(folder, "town.html"))


def tolled_austin():
    """The seconds that its equilibrium takes, that equilibrium, and the one with 20 tolls."""
    network, trips = city("Austin_sdb")
    solving, before = timed(lambda: pp.ProbitSUE(network, trips, beta=0.3).solve())
    return solving, before, before.sue.solve(toll=before.links["marginal_delay"].nlargest(20) / 4)


def print_time_of_austins_report(folder):
    _, before, after = tolled_austin()
    change = after.change_from(before)
    print(timed(lambda: change.to_html(Path(folder, "austin.html")))[0])


def austin(folder):
    with release(LAST_RELEASE) as environment:
        released = float(subprocess.check_output([sys.executable, __file__, "--time"], env=environment))
    solving, before, after = tolled_austin()
    print(f"Austin with 20 tolls. Its equilibrium takes {solving:.1f} s.")
    saved, page = Path(folder, "austin.sue"), Path(folder, "austin.html")
    saving = timed(lambda: after.save(saved))[0]
    report(
        f"saving {saved.stat().st_size / 1e6:.0f} MB in {saving:.1f} s, over that",
        saving / solving,
        "x",
        most=0.2,
    )
    loading = timed(lambda: pp.load(saved))[0]
    report(f"loading in {loading:.1f} s, over that", loading / solving, "x", most=0.2)
    changing, change = timed(lambda: after.change_from(before))
    report("the change", changing, "s")
    writing = timed(lambda: change.to_html(page))[0]
    report(f"its report, in {writing:.1f} s, over the last release's", writing / released, "x", most=1)
    report("the size of that", page.stat().st_size / 1e6, "MB", most=25)
    draw(page)


def roanoke(folder):
    """The worked program: rates by the mile on the freeway in each period, for three objectives."""
    counts = pd.read_csv(DATA / "roanoke" / "counts.csv")[["link_id", "count"]]
    fitted = pp.calibrate(problem(None)(), counts, fit=["beta"]).sue
    sue, models, options = fitted.with_choices(destination=0.065, period=0.04), {}, {}
    today = sue.solve()
    for name, objective in OBJECTIVES.items():
        seconds, (m, *_) = timed(lambda: rates_by_the_mile(sue, list(ROANOKE_HOURS), objective))  # noqa: B023
        print(f"{name}, in {seconds:.0f} s:", *(f"{rate.value:.3f}" for rate in m.rate.values()))
        models[name], options[name] = m, m.sue.equilibrium().change_from(today)
    seconds, doubt = timed(lambda: pp.what_if(models["Most revenue"], **RANGES))
    print(doubt)
    report("those six cases", seconds, "s")
    value = {
        name: pp.present_value({2030: own}, days=300, rate=0.04, years=30, yearly_cost=2e6)
        for name, own in options.items()
    }
    words = {"title": "Tolls on I-581", "units": UNITS, "what_if": {"Most revenue": doubt}, "value": value}
    page = Path(folder, "roanoke.html")
    writing, _ = timed(lambda: pp.write_report(page, options, **words))
    report("three options on Roanoke's day, with their benefits", writing, "s", most=30)
    report("the size of that", page.stat().st_size / 1e6, "MB", most=15)
    draw(page)


def draw(page):
    if not browsers.is_installed():
        print("  It is not drawn, since Debian's chromium and chromium-driver are not installed.")
        return
    with browsers.chromium() as browser:
        report("drawing it in Chromium", timed(lambda: browsers.show(browser, page))[0], "s", most=5)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        warm_up_reports(temporary)
        if sys.argv[1:] == ["--time"]:
            print_time_of_austins_report(temporary)
        else:
            for region in (austin, roanoke):
                region(sys.argv[1] if sys.argv[1:] else temporary)
