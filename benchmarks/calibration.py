"""Fitting Fresno to its 141 real counts, from cold."""

import pandas as pd
from common import DATA, report, road_case, timed, warm_up

import pyomo_probit as pp

if __name__ == "__main__":
    warm_up()
    network, trips, beta = road_case("Fresno")
    counts = pd.read_csv(DATA / "fresno" / "counts.csv")
    print("Calibration on Fresno")
    for name, allowed in (("beta", 60), ("demand", 180)):
        sue = pp.ProbitSUE(network, trips, beta=beta)
        seconds, found = timed(lambda sue=sue, name=name: pp.calibrate(sue, counts, [name]))
        value, error, note = found.estimates.loc[name]
        report(f"fitting {name} ({value:.4g} +- {error:.2g}) {note}", seconds, "s", most=allowed)
        report("its RMSE", 100 * found.rmse, "%", most=49)
        judged = pp.calibrate(sue, counts, [name], folds=5)
        report("cross-validated in 5 folds", 100 * judged.held_out_rmse, "%")
    report("the mean count, cross-validated", 100 * judged.mean_count_rmse, "%")
