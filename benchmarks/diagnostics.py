"""What `diagnose` catches, and its false alarms. See docs/diagnostics.md."""

import json
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import jaxfish
from benchmarks import stocks

YEARS = 40
TRUTH = stocks.Truth(process_sd=0.05, sd=(0.15, 0.15), period=YEARS)
FAULTS = "clean", "drift", "outlier", "unreported", "unreported_late"
CHECKS = "residuals", "retrospective"


def planted(seed, fault):
    """A q that rises 3% a year; one value tripled; half the catch hidden, mid-way or at the end."""
    made = stocks.simulate(seed, YEARS, TRUTH)
    catch, index = made.catch.copy(), made.index.copy()
    t, first = index["year"] - stocks.FIRST_YEAR, index["series"] == "a"
    if fault == "drift":
        index.loc[first, "value"] *= 1.03 ** t[first]
    if fault == "unreported":
        catch.loc[20:24, "catch"] /= 2
    if fault == "unreported_late":
        catch.loc[YEARS - 10 :, "catch"] /= 2
    if fault == "outlier":
        index.loc[first & (t == 25), "value"] *= 3
    return {"catch": catch, "index": index}


def planted_by_age(seed, fault):
    """The same in a replicate of `age_comparison`, which has 30 years."""
    study = jaxfish.simulate("age_comparison", seed=seed).study
    catch, index = study["catch"].copy(), study["index"].copy()
    t, years = index["year"] // 1, {"unreported": (16, 20), "unreported_late": (23, 30)}
    index["value"] *= {"drift": 1.03**t, "outlier": np.where(t == 20, 3, 1)}.get(fault, 1)
    catch.loc[catch["year"].between(*years.get(fault, (0, 0))), "catch"] /= 2
    return study | {"catch": catch, "index": index}


def alarms(planted, count):
    """The share of stocks in which each check warns or fails. One that was not made counts as silent."""
    found = {}
    for fault in FAULTS:
        runs = [jaxfish.diagnose(**planted(x, fault), checks=CHECKS) for x in range(count)]
        raised = pd.DataFrame([x.checks["verdict"].isin(["warn", "fail"]) for x in runs])
        raised = raised.filter(regex="^residual_|retrospective")
        found[fault] = raised.mean().to_dict() | {"any": raised.any(axis=1).mean()}
        found[fault]["converged"] = np.mean([x.converged for x in runs])
        if fault == "clean":
            z = np.concatenate([x.tables["residuals"]["residual"] for x in runs if x.converged])
            found["residuals"] = {"count": len(z), "mean": z.mean(), "sd": z.std()}
            found["residuals"] |= {
                "beyond": np.mean(abs(z) > 1.96),
                "ks": stats.kstest(z, "norm")[0],
            }
    return found


def main():
    warnings.simplefilter("ignore", jaxfish.ConvergenceWarning)
    found = {"production": alarms(planted, 200)}
    print(json.dumps(found | {"catch_at_age": alarms(planted_by_age, 50)}))


if __name__ == "__main__":
    main()
