"""SAM's options in combination: against a dense version of its equations, and against simulated truth."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from jax.scipy.linalg import block_diag, solve_triangular
from jax.scipy.special import logsumexp

from benchmarks import mixtures
from benchmarks.mixtures import AGES, Stock, field_precision, mixture
from benchmarks.sam_options import at_start
from jaxfish.study.study import open_study
from jaxfish.workflows.fit.assess import cases

YEARS = 9
F_SD, F_RHO, N_SD, SD, TOTAL_SD, DISTANCE = 0.2, 0.6, np.array([0.5, *[0.2] * 4]), 0.4, 0.3, 1.3
FACTORS, SMOOTHING, CURVE = [0.5, -0.2, 0.3], [8.0, 3.0, 5.0], np.array([2.5, 2e-5, 8e3])
FIELD_SD, WEIGHT_SD, HEAVY = 0.5, 0.1, 0.15
GAPS = {"cn_sum": [(1, 0), (2, 3)], "cn_1": [(0, 1), (3, 4)], "cn_2": [(2, 2)]}


def whitened(errors, covariance, share):
    """Return the negative log density of errors whose whitened elements are each a mixture."""
    root = jnp.linalg.cholesky(covariance)
    z = solve_triangular(root, errors, lower=True)
    density = (1 - share) * stats.norm.pdf(z) + share * stats.t.pdf(z, 3)
    return (jnp.log(jnp.diag(root)) - jnp.log(density)).sum()


def chain(size, rho):
    return rho ** np.abs(np.arange(size) - np.arange(size)[:, None])


def dense_joint(u, stock, logs, q, recruit_share):
    """State the model as SAM does: whole matrices, whole fields, any lag, and missing cells as effects."""
    log_n, log_f, field, unseen = jnp.split(u, np.cumsum([YEARS * 5, YEARS * 6, (YEARS + 10) * 10]))
    log_n, log_f, field = log_n.reshape(YEARS, 5), log_f.reshape(YEARS, 6), field.reshape(-1, 2, 5)
    parts = jnp.split(unseen, np.cumsum([np.isnan(x).sum() for x in logs.values()]))
    seen = {
        k: jnp.asarray(x).at[np.isnan(x)].set(y)
        for (k, x), y in zip(logs.items(), parts, strict=False)
    }
    n, m, weight = jnp.exp(log_n), stock.given["m"], jnp.exp(field[:YEARS])
    f = jnp.exp(log_f)[:, np.array([[0, 1, 2, 3, 3], [4, 5, 5, 0, 0]])] * np.array(
        [[1] * 5, [1, 1, 1, 0, 0]]
    )
    z = f.sum(1) + m
    caught = f * (n / z * (1 - jnp.exp(-z)))[:, None]
    spawning = jnp.exp(-0.2 * f[:, 0] - 0.6 * f[:, 1] - 0.3 * m)
    ssb = (n * spawning * stock.given["maturity"] * stock.given["weight"]).sum(1)

    s, (a, b, d), left = ssb[np.maximum(np.arange(1, YEARS) - 2, 0)], CURVE, (n * jnp.exp(-z))[:-1]
    expected = jnp.log(
        jnp.column_stack([a * s / (1 + b * s) * s / (s + d), left[:, :3], left[:, 3:].sum(1)])
    )
    errors = log_n[1:] - expected - N_SD**2 * np.array([1, *[-0.5] * 4])
    shares = jnp.array([recruit_share, *[HEAVY] * 4])
    total = jax.vmap(lambda x: whitened(x, np.diag(N_SD**2), shares))(errors).sum()
    walk = F_SD**2 * block_diag(chain(4, F_RHO), chain(2, 0.99))
    total += jax.vmap(lambda x: whitened(x, walk, HEAVY))(jnp.diff(log_f, axis=0)).sum()
    covariance = FIELD_SD**2 * np.linalg.inv(field_precision(YEARS + 10, 5, SMOOTHING))
    total += sum(whitened(field[:, i].ravel(), covariance, 0) for i in range(2))
    total -= stats.norm.logpdf(np.log(stock.given["catch_weight"]), field[:YEARS], WEIGHT_SD).sum()

    first, early = SD**2 * chain(5, 0.5**DISTANCE), len(logs["cn_sum"])
    total += jax.vmap(lambda x: whitened(x, first, HEAVY))(
        seen["cn_1"] - jnp.log(caught[early:, 0])
    ).sum()
    second = seen["cn_2"] - jnp.log(caught[early:, 1, :3])
    total += jax.vmap(lambda x: whitened(x, SD**2 * np.eye(3), HEAVY))(second).sum()

    def of_sum(observed, by_fleet):
        one, other = by_fleet / by_fleet.sum(0)
        covariance = one[:, None] * one * first + jnp.diag(other**2 * SD**2)
        return whitened(observed - jnp.log(by_fleet.sum(0)), covariance, 0)

    total += jax.vmap(of_sum)(seen["cn_sum"], caught[:early]).sum()
    lower = np.eye(3)
    lower[np.tril_indices(3, -1)] = FACTORS
    lower /= np.linalg.norm(lower, axis=1, keepdims=True)
    spring = np.log(q) + (log_n - 0.2 * z)[:, :4]
    ratios = (seen["Spring"] - spring)[:, :3] - (seen["Spring"] - spring)[:, 3:]
    total += jax.vmap(lambda x: whitened(x, SD**2 * lower @ lower.T, HEAVY))(ratios).sum()
    total -= stats.norm.logpdf(logsumexp(seen["Spring"], 1), logsumexp(spring, 1), TOTAL_SD).sum()
    sds = SD / np.sqrt([x[-1] for x in stock.tables["weights"][1]]).reshape(YEARS, 3)
    autumn = seen["Autumn"] - np.log(q) - (log_n - 0.7 * z)[:, :3]
    total += jax.vmap(lambda x, sd: whitened(x, jnp.diag(sd**2), HEAVY))(autumn, sds).sum()
    catch = (caught * weight).sum((1, 2))
    sd = SD * jnp.sqrt(((caught * weight) ** 2).sum((1, 2))) / catch
    return total - stats.norm.logpdf(seen["Index"][:, 0], jnp.log(catch), sd).sum()


def crowded_stock(folder, recruit_share):
    """Return a short stock with gaps in every kind of fleet, its log observations, and its problem."""
    options = {"catch": "summed", "Autumn": "weights", "index": 1, "biology": "catch_weight"}
    stock = Stock(options, 0, YEARS)
    for name, cells in GAPS.items():
        stock.catches[name][1][*np.transpose(cells)] = np.nan
    stock.surveys["Spring"][2][[1, 3, 3, 5, 5, 5, 5], [3, 0, 2, 0, 1, 2, 3]] = np.nan
    stock.surveys["Autumn"][2][4, 1] = np.nan
    stock.surveys["Index"][2][:] *= 2
    keys = {
        "corFlag": [2, 4],
        "stockRecruitmentModelCode": 202,
        "obsCorStruct": ["AR", "ID", "US", "ID", "ID", "NA"],
        "keyCorObs": [[0] * 4, *[[-1] * 4] * 5],
        "obsLikelihoodFlag": ["LN", "LN", "ALN", "LN", "LN", "LN"],
        "keyBiomassTreat": 3,
        "logNMeanAssumption": [2, 1],
        "catchWeightModel": 2,
        "fracMixN": [recruit_share, *[HEAVY] * 4],
    } | dict.fromkeys(("fracMixF", "fracMixObs"), HEAVY)
    logged = {"logFpar": 0.03, "logSdLogFsta": F_SD, "logSdLogN": N_SD[:2], "logSdLogObs": SD}
    logged |= {
        "transfIRARdist": DISTANCE,
        "logSdLogTotalObs": TOTAL_SD,
        "rec_pars": CURVE,
        "meanLogCW": 1,
    }
    logged |= {
        "logPhiCW": np.repeat(SMOOTHING, 2),
        "logSdProcLogCW": FIELD_SD,
        "logSdLogCW": WEIGHT_SD,
    }
    start = {name: np.log(x) for name, x in logged.items()}
    start |= {"itrans_rho": math.atanh(F_RHO), "sigmaObsParUS": FACTORS}
    study = open_study(stock.write(folder), {"sam": keys, "start": start})
    logs = {name: np.log(x[-1]) for name, x in (stock.catches | stock.surveys).items()}
    return stock, logs, next(cases(study)).starts[0]


@pytest.mark.slow
def test_many_options_with_gaps_equal_a_dense_laplace_approximation(tmp_path):
    """Heavy-tailed recruits that enter years after they are spawned are the one approximation."""
    stock, logs, _ = crowded_stock(tmp_path, 0.0)
    joint = functools.partial(dense_joint, stock=stock, logs=logs, q=0.03)

    @functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
    def expand(u, share):
        slope = jax.value_and_grad(lambda x: joint(x, recruit_share=share))
        (value, gradient), along = jax.linearize(slope, u)
        return value, gradient, jax.vmap(along)(jnp.eye(len(u)))[1]

    for recruit_share, tolerance in (0.0, 1e-7), (HEAVY, 1e-4):
        objective, states = at_start(crowded_stock(tmp_path, recruit_share)[2])
        means = [np.broadcast_to(np.nanmean(x, 0), x.shape)[np.isnan(x)] for x in logs.values()]
        field = states[:, -10:][np.minimum(np.arange(YEARS + 10), YEARS)]
        u = np.concatenate([states[:YEARS, :5], states[:YEARS, 5:11], field, *means], None)
        for _ in range(60):
            value, slope, hessian = map(np.asarray, expand(u, recruit_share))
            if np.abs(slope).max() < 1e-8:
                break
            curvatures, axes = np.linalg.eigh(hessian)
            step = axes @ (axes.T @ slope / np.abs(curvatures))
            u -= step / max(1, 3 * np.abs(step).max())
        assert np.abs(slope).max() < 1e-8
        dense = value + np.linalg.slogdet(hessian / (2 * np.pi))[1] / 2
        assert objective == pytest.approx(dense, abs=tolerance)
        assert u[: YEARS * len(AGES)] == pytest.approx(states[:YEARS, :5].ravel(), abs=tolerance)


@pytest.mark.slow
def test_random_mixtures_of_options_recover_the_truth(tmp_path):
    inside = []
    for seed in range(1, 7):
        found, errors = mixtures.scores(Stock(mixture(seed), seed), tmp_path / str(seed), starts=1)
        assert found.converged, mixture(seed)
        assert all(np.sqrt(np.mean(miss**2)) < 0.2 for miss, _ in errors.values()), mixture(seed)
        inside.append([np.abs(miss) < 1.96 * error for miss, error in errors.values()])
    assert np.mean(inside, (0, 2)) == pytest.approx(0.95, abs=0.05)
