"""Estimate a stock's reference points in ICES's order, each from those before it."""

import copy
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxfish.errors import InputError
from jaxfish.management.advice.points import FISHING_POINTS
from jaxfish.management.refpoints import biomass_limit, fishing_points, simulation_inputs
from jaxfish.management.refpoints.biomass_limit import USUAL_SIGMA, WITHOUT_BLIM, bpa_factor
from jaxfish.management.refpoints.eqsim import EqSim, Errors
from jaxfish.management.refpoints.fishing_points import (
    ACCEPTED_RISK,
    Samples,
    YieldCurve,
    f_at_risk,
)
from jaxfish.management.refpoints.long_term import LongTerm
from jaxfish.management.refpoints.settings import FIXED_BREAKPOINT, USUAL_FS, RefpointsSettings
from jaxfish.management.refpoints.simulation_inputs import RecruitmentDraws
from jaxfish.workflows.refpoints.history import History

HELD = "Given, and held"
_YEARS_AT_FMSY = 5
_PILOT_REPLICATES, _PILOT_FS = 100, np.append(0.0, np.geomspace(0.01, 4.0, USUAL_FS - 1))
_HEADROOM = 1.4  # The default grid goes this many times beyond the pilot's highest point.
_GRID_ENDS = np.array([0.1, 0.2, 0.3, 0.4, 0.6, 0.8, 1.0, 1.2, 1.6, 2.0, 3.0, 4.0])


class Point(NamedTuple):
    """A reference point with its Monte Carlo error, and a phrase that says how it was found.

    The estimate is infinite if it lies beyond the highest F, and NaN if there is none for another reason.
    """

    estimate: float
    se: float
    basis: str

    @classmethod
    def of(cls, samples: Samples, basis: str) -> "Point":
        """Return the point that was read from a curve and from its bootstrap samples."""
        return cls(float(samples[0]), fishing_points.standard_error(samples), basis)


def msy_points(curve: YieldCurve, fp05: Samples, what: str) -> dict[str, Point]:
    """Return FMSY and its range, which Fp05 caps. `what` names the yield."""
    free, capped = curve.unconstrained(), curve.capped(fp05)
    bases = {
        "fmsy": f"The F of the highest median {what}, with advice error and no trigger",
        "fmsy_lower": f"The lowest F that gives 95% of the {what} at FMSY",
        "fmsy_upper": f"The highest F that gives 95% of the {what} at FMSY",
    }
    for name in ("fmsy", "fmsy_upper"):
        if fp05[0] < (uncapped := getattr(free, name)[0]):
            beyond = f"{uncapped:.3f}" if math.isfinite(uncapped) else f"above {curve.f[-1]:g}"
            bases[name] = f"Capped at Fp05. Without the cap it is {beyond}"
    return {name: Point.of(getattr(capped, name), basis) for name, basis in bases.items()}


class Estimation:
    """The reference points of one stock by EqSim's method, with all that lies behind them.

    Attributes:
        points: The eight points, by their keys.
        runs: The simulations, by the names `error`, `no_error`, `rule` and, if it differs, `flim`.
        fits: The stock-recruit curve of each replicate.
        stock_type: The type that gave Blim, or None if Blim is held.
        type_reason: Why that type was taken, unless the study chose it.
    """

    def __init__(
        self,
        history: History,
        settings: RefpointsSettings,
        known: tuple[Mapping[str, float], Mapping[str, float]],
        run: tuple[int, int | None],
    ) -> None:
        """Make the estimates. `known` has the held and the agreed points, and `run` the seed and workers."""
        self.history, self.settings, (self.held, self.agreed) = history, settings, known
        stock, pairs = history.stock, history.pairs
        self.points = {name: Point(x, 0.0, HELD) for name, x in self.held.items()}
        self.runs: dict[str, LongTerm] = {}
        self.recruitment = RecruitmentDraws(pairs, int(stock.ages[0]), settings, run[0])
        self.sigma = self._sigma()
        self.candidates = biomass_limit.candidates(
            pairs, self.recruitment.counts, settings.large_percentile, self.sigma
        )
        self.stock_type, self.type_reason = settings.stock_type, ""
        if self.stock_type is None and "blim" not in self.held:
            self.stock_type, self.type_reason = biomass_limit.suggested_type(pairs)
        self._find_blim_and_bpa()

        self.fits = self.recruitment.fits(settings.models, self.blim)
        self.yield_name = (
            "landings" if simulation_inputs.counts_landings(stock, settings) else "catch"
        )
        self.eqsim = EqSim.of(
            simulation_inputs.schedules(stock, settings),
            self.recruitment.drawn(self.fits),
            Errors(settings.fcv, settings.fphi, settings.ssbcv),
            float(pairs.recruits.mean()),
            settings.years_kept,
            run,
        )
        self._for_flim = self._flim_simulation()
        self.f = np.array(settings.fscan) if settings.fscan else self._default_grid()
        self._simulate()

    @property
    def blim(self) -> float:
        """The limit against which risk is measured."""
        return self.points["blim"].estimate

    def _sigma(self) -> float:
        if self.settings.sigma_ssb is not None:
            return self.settings.sigma_ssb
        sd = self.history.last_ssb_sd
        return sd if USUAL_SIGMA < sd < math.inf and self.history.converged else USUAL_SIGMA

    def _find_blim_and_bpa(self) -> None:
        factor = bpa_factor(self.sigma)
        if self.stock_type is not None:
            candidate = self.candidates[self.stock_type]
            blim, name = candidate.blim, str(self.stock_type)
            if self.stock_type in WITHOUT_BLIM and "bpa" in self.held:
                blim = self.held["bpa"] / factor
            if not blim > 0:
                raise InputError(f"refpoints.stock_type: these pairs give no Blim of type {name}.")
            kind = f"Type {name}" if name.isdigit() else name.capitalize()
            self.points["blim"] = Point(float(blim), 0.0, f"{kind}. {candidate.basis}")
        basis = f"Blim times exp(1.645 s), with s = {self.sigma:.3g}"
        basis = "Bloss, the lowest SSB of the pairs" if self.stock_type in WITHOUT_BLIM else basis
        self.points.setdefault("bpa", Point(self.blim * factor, 0.0, basis))
        for name in self.held.keys() & {"bpa", "btrigger"}:
            if self.held[name] < self.blim:
                raise InputError(
                    f"refpoints: {name} is held at {self.held[name]:,.7g}, but Blim comes out above it, at "
                    f"{self.blim:,.7g}. Give blim too, choose another stock_type, or leave {name} out."
                )

    def _flim_simulation(self) -> EqSim | None:
        """Return the simulation that gives Flim, unless the usual one without error serves."""
        settings = self.settings
        if settings.flim_curves == "models" or settings.models == [FIXED_BREAKPOINT]:
            return None
        fits = self.recruitment.fits([FIXED_BREAKPOINT], self.blim)
        return self.eqsim.without_error(self.recruitment.drawn(fits))

    def _default_grid(self) -> np.ndarray:
        """Return even steps of F that pass all the points, as a small pilot simulation finds them."""
        pilot = copy.copy(self)
        pilot.f, pilot.points, pilot.runs = _PILOT_FS, dict(self.points), {}
        pilot.eqsim = self.eqsim.first(_PILOT_REPLICATES)
        pilot._for_flim = self._for_flim and self._for_flim.first(_PILOT_REPLICATES)
        pilot._simulate()
        found = (x.estimate for name, x in pilot.points.items() if name in FISHING_POINTS)
        highest = max((x for x in found if math.isfinite(x)), default=1.0)
        end = np.searchsorted(_GRID_ENDS, _HEADROOM * highest).clip(max=len(_GRID_ENDS) - 1)
        return np.linspace(0, _GRID_ENDS[end], USUAL_FS).round(12)

    def _samples(self, name: str, estimated: Samples) -> Samples:
        return np.full_like(estimated, self.held[name]) if name in self.held else estimated

    def _btrigger(self, fmsy: float) -> Point:
        """Return Bpa, or B5 if that is higher and F has been at most FMSY for five years."""
        stock, basis = self.history.stock, self.settings.btrigger_basis
        recent = stock.reported_f(stock.f[stock.years <= stock.last_catch_year])[-_YEARS_AT_FMSY:]
        bpa = self.points["bpa"].estimate
        if basis == "bpa":
            return Point(bpa, 0.0, "Bpa, as btrigger_basis asks")
        if not math.isfinite(self.b5.estimate):
            return Point(bpa, 0.0, "Bpa, since there is no unconstrained FMSY at which to find B5")
        if basis == "history" and (recent > fmsy).any():
            return Point(
                bpa, 0.0, "Bpa, since F exceeded FMSY in at least one of the last five years"
            )
        others = {"Bpa": bpa, "The agreed MSY Btrigger": self.agreed.get("btrigger", 0.0)}
        name = max(others, key=others.__getitem__)
        if others[name] >= self.b5.estimate:
            return Point(others[name], 0.0, f"{name}, which is above B5")
        return self.b5._replace(
            basis="B5, the fifth percentile of SSB at FMSY without advice error"
        )

    def _simulate(self) -> None:
        runs, f, blim = self.runs, self.f, self.blim
        runs["error"] = self.eqsim.run(f, blim)
        runs["no_error"] = self.eqsim.without_error().run(f, blim)
        if self._for_flim is not None:
            runs["flim"] = self._for_flim.run(f, blim)
        self.yield_curve = YieldCurve(runs["error"])
        fmsy = self._samples("fmsy", self.yield_curve.unconstrained().fmsy)
        b5 = fishing_points.at_f(f, runs["no_error"].low_ssb, fmsy)
        self.b5 = Point.of(
            b5, "The fifth percentile of SSB at the unconstrained FMSY, without error"
        )
        trigger = self.points.setdefault("btrigger", self._btrigger(fmsy[0])).estimate
        runs["rule"] = self.eqsim.run(f, blim, trigger)

        flim = f_at_risk(runs.get("flim", runs["no_error"]), 0.5)
        fp05 = self._samples("fp05", f_at_risk(runs["rule"], ACCEPTED_RISK))
        estimated = {
            "flim": Point.of(flim, "The F that leaves SSB below Blim half the time, without error"),
            "fp05": Point.of(fp05, "The target F of the advice rule that gives a 5% risk to Blim"),
        }
        self.points = estimated | msy_points(self.yield_curve, fp05, self.yield_name) | self.points
