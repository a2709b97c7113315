"""Small models with hidden quantities, each written twice: as a spec, and as a joint log density in NumPy.

A case gives the spec, its invented tables, that density at the spec's `values`, and a start for its mode. A quantity
that is bounded is on the log or logit scale there, with its Jacobian.
"""

import numpy as np
import pandas as pd
from dense_laplace import normal
from scipy import stats
from scipy.special import expit, gammaln

CASES = []


def case(function):
    CASES.append(function)
    return function


def csv(**columns):
    return pd.DataFrame(columns).to_csv(index=False)


def poisson(y, mean):
    return np.nansum(y * np.log(mean) - mean - gammaln(y + 1))


def gamma(x, shape, rate):
    return np.sum(shape * np.log(rate) - gammaln(shape) + (shape - 1) * np.log(x) - rate * x)


def binomial(y, n, p):
    ways = gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1)
    return np.sum(ways + y * np.log(p) + (n - y) * np.log1p(-p))


def negative_binomial(y, mean, size):
    ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    return np.sum(ways + size * np.log(size / (size + mean)) + y * np.log(mean / (size + mean)))


@case
def correlated_slopes_with_negative_binomial_counts(random):
    site, x = np.repeat(np.arange(4), 6), random.normal(size=24).round(2)
    y = random.poisson(np.exp(1.5 + 0.4 * x + 0.3 * site))
    spec = """
        axes: {site: {from: 0, to: 3}, term: [level, slope]}
        data: {d: {file: d.csv, rows: row}}
        parameters:
          mu[term]: flat()
          size: positive()
          Q[term]: covariance()
          b[site, term]: mvnormal(mu, Q)
        values: {mu: [1.8, 0.3], size: 6, Q: [[0.3, 0.1], [0.1, 0.2]]}
        observe:
          d.y: negative_binomial(exp(b[site=d.site, term=level] + b[site=d.site, term=slope] * d.x), size)
    """
    effects = stats.multivariate_normal([1.8, 0.3], [[0.3, 0.1], [0.1, 0.2]])

    def density(u):
        b = u.reshape(4, 2)
        return effects.logpdf(b).sum() + negative_binomial(y, np.exp(b[site, 0] + b[site, 1] * x), 6)

    return spec, {"d": csv(site=site, x=x, y=y)}, density, np.zeros(8)


@case
def nested_and_crossed_effects_with_gamma_sizes(random):
    plot, observer = np.repeat(np.arange(6), 4), np.tile(np.arange(3), 8)
    y = random.gamma(5, 0.5 + 0.1 * plot).round(2)
    spec = """
        axes: {site: {from: 0, to: 2}, plot: {from: 0, to: 5}, observer: {from: 0, to: 2}}
        data: {d: {file: d.csv, rows: row}}
        parameters:
          mu: flat()
          sd: positive()
          shape: positive()
          of_site[site]: normal(mu, sd)
          of_plot[plot]: normal(of_site[site=floor(plot / 2)], sd / 2)
          of_observer[observer]: student_t(5, 0, sd / 3)
        values: {mu: 1.2, sd: 0.4, shape: 5}
        observe:
          d.y: gamma(shape, shape / exp(of_plot[plot=d.plot] + of_observer[observer=d.observer]))
    """

    def density(u):
        of_site, of_plot, of_observer = np.split(u, [3, 9])
        effects = normal(of_site, 1.2, 0.4) + normal(of_plot, of_site.repeat(2), 0.2)
        effects += stats.t.logpdf(of_observer, 5, 0, 0.4 / 3).sum()
        return effects + gamma(y, 5, 5 / np.exp(of_plot[plot] + of_observer[observer]))

    return spec, {"d": csv(plot=plot, observer=observer, y=y)}, density, np.zeros(12)


@case
def gamma_and_beta_effects(random):
    eggs = random.poisson(30, 4)
    hatched = random.binomial(eggs, [0.4, 0.6, 0.7, 0.8])
    spec = """
        axes: {nest: {from: 0, to: 3}}
        data: {d: d.csv}
        parameters:
          a: positive()
          b: positive()
          clutch[nest]: gamma(a, a / 28)
          viable[nest]: beta(a, b)
        values: {a: 6, b: 4}
        observe:
          d.eggs: poisson(clutch)
          d.hatched: binomial(d.eggs, viable)
    """

    def density(u):
        clutch, viable = np.exp(u[:4]), expit(u[4:])
        effects = gamma(clutch, 6, 6 / 28) + stats.beta.logpdf(viable, 6, 4).sum()
        jacobian = np.log(clutch * viable * (1 - viable)).sum()
        return effects + jacobian + poisson(eggs, clutch) + binomial(hatched, eggs, viable)

    return spec, {"d": csv(nest=np.arange(4), eggs=eggs, hatched=hatched)}, density, np.repeat([3.0, 0.0], 4)


@case
def counts_without_zeros(random):
    site = np.repeat(np.arange(4), 5)
    y = 1 + random.poisson(0.5 + site)
    spec = """
        axes: {site: {from: 0, to: 3}}
        data: {d: {file: d.csv, rows: row}}
        parameters:
          mu: flat()
          sd: positive()
          b[site]: normal(mu, sd)
        values: {mu: 0.5, sd: 0.6}
        observe:
          d.y: truncate(poisson(exp(b[site=d.site])), 1, inf)
    """

    def density(b):
        mean = np.exp(b[site])
        return normal(b, 0.5, 0.6) + poisson(y, mean) - np.log(-np.expm1(-mean)).sum()

    return spec, {"d": csv(site=site, y=y)}, density, np.zeros(4)


@case
def yearly_ar1_by_site_on_a_monthly_clock_with_spin_up(random):
    y = random.poisson(20, (36, 2)).astype(float)
    y[5:9, 0] = np.nan
    spec = """
        engine: matrix
        time: {from: 2001-01, to: 2003-12, step: month, spin_up: 5}
        axes: {site: [a, b]}
        data: {d: d.csv}
        rates:
          recruits[site]:
            link: log
            intercept: flat()
            time: ar1
            per: year
            time_sd: positive()
            rho: uniform(-1, 1)
        values: {recruits.intercept: 2, recruits.time_sd: 0.3, recruits.rho: 0.5}
        states:
          n[site]: {initial: 10, next: 0.6 * n + recruits}
        observe:
          d.y: poisson(n)
    """

    def density(u):
        deviations = [u[:2] / np.sqrt(1 - 0.5**2)]
        for innovation in (u[2:4], u[4:]):
            deviations.append(0.5 * deviations[-1] + innovation)
        n = [np.full(2, 10.0)]
        for _ in range(5):
            n[0] = 0.6 * n[0] + np.exp(2 + np.mean(deviations, axis=0))
        for deviation in np.repeat(deviations, 12, axis=0)[:-1]:
            n.append(0.6 * n[-1] + np.exp(2 + deviation))
        return normal(u, 0, 0.3) + poisson(y, np.array(n))

    months = [f"{2001 + i // 12}-{i % 12 + 1:02}" for i in range(36)]
    return spec, {"d": csv(time=np.repeat(months, 2), site=["a", "b"] * 36, y=y.ravel())}, density, np.zeros(6)


@case
def a_random_walk_in_time_with_random_sites(random):
    y = random.binomial(20, 0.6, (6, 3))
    spec = """
        time: {from: 1, to: 6}
        axes: {site: [a, b, c]}
        data: {d: d.csv}
        rates:
          p:
            link: logit
            intercept: flat()
            time: random_walk
            time_sd: positive()
            space: random
            space_sd: positive()
        values: {p.intercept: 0.2, p.time_sd: 0.3, p.space_sd: 0.5}
        observe:
          d.y: binomial(20, p)
    """

    def density(u):
        walk = np.append(0, np.cumsum(u[:5]))
        return normal(u[:5], 0, 0.3) + normal(u[5:], 0, 0.5) + binomial(y, 20, expit(0.2 + walk[:, None] + u[5:]))

    return spec, {"d": csv(time=np.repeat(np.arange(1, 7), 3), site=list("abc") * 6, y=y.ravel())}, density, np.zeros(8)


def _age_model(recruits, y):
    n = [np.array([100.0, 60, 80])]
    for t in range(len(y) - 1):
        young, middle, old = n[-1]
        n.append(np.array([recruits(t, 3 * old / (1 + old / 60)), 0.6 * young, 0.6 * (middle + old)]))
    return poisson(y, 0.5 * np.array(n))


_AGES = """
        engine: age
        time: {from: 1, to: 7}
        axes: {age: {from: 1, to: 3, plus_group: true}}
        data: {d: d.csv}
        values: {sd: 0.3, s: 0.6}
        rates: {expected: "3 * N[age=3] / (1 + N[age=3] / 60)"}
        observe: {d.y: poisson(0.5 * N)}
"""


def _age_table(y):
    return {"d": csv(time=np.repeat(np.arange(1, 8), 3), age=[1, 2, 3] * 7, y=y.ravel())}


@case
def recruitment_deviations_in_an_age_model(random):
    y = random.poisson([50, 30, 40], (7, 3))
    spec = f"""{_AGES}
        parameters:
          sd: positive()
          s: uniform(0, 1)
          deviation[time]: normal(-sd^2 / 2, sd)
        states:
          N[age]: {{initial: [100, 60, 80], newborn: expected * exp(deviation), next: s * N}}
    """

    def density(u):
        return normal(u, -0.045, 0.3) + _age_model(lambda t, expected: expected * np.exp(u[t]), y)

    return spec, _age_table(y), density, np.zeros(6)


@case
def noise_in_recruits_only(random):
    y = random.poisson([50, 30, 40], (7, 3))
    spec = f"""{_AGES}
        parameters:
          sd: positive()
          s: uniform(0, 1)
        states:
          N[age]:
            initial: [100, 60, 80]
            newborn: expected
            next: s * N
            noise: lognormal(log(predicted), where(age == 1, sd, 0))
    """

    def density(u):
        return normal(u, 0, 0.3) + _age_model(lambda t, expected: expected * np.exp(u[t]), y)

    return spec, _age_table(y), density, np.zeros(6)


_IPM = """
        engine: ipm
        axes: {size: {from: 0, to: 4, bins: 4}}
        data: {d: d.csv}
        values: {sd: 0.2, growth: 0.8}
        transitions:
          grow: {from: n, rate: 0.7, to: {size: "normal(size + growth + shift, 0.7)"}}
          seed: {from: n, rate: 0.12 * size, kind: reproduction, to: {size: "normal(0.8, 0.8)"}}
"""


def _kernel(growth):
    sizes, edges = np.arange(4) + 0.5, np.array([-np.inf, 1, 2, 3, np.inf])[:, None]
    grown = np.diff(stats.norm.cdf(edges, sizes + growth, 0.7), axis=0)
    return 0.7 * grown + 0.12 * sizes * np.diff(stats.norm.cdf(edges, 0.8, 0.8), axis=0)


@case
def random_years_in_the_growth_kernel_of_an_ipm(random):
    y = random.poisson([16, 18, 16, 35], (4, 4))
    spec = f"""{_IPM}
        time: {{from: 1, to: 4, census: end}}
        parameters:
          sd: positive()
          growth: flat()
          shift[time]: normal(0, sd)
        states:
          n[size]: {{initial: 20}}
        observe: {{d.y: poisson(n)}}
    """

    def density(u):
        n = [np.full(4, 20.0)]
        for shift in u:
            n.append(_kernel(0.8 + shift) @ n[-1])
        return normal(u, 0, 0.2) + poisson(y, np.array(n[1:]))

    table = csv(time=np.repeat(np.arange(1, 5), 4), size=np.tile(np.arange(4) + 0.5, 4), y=y.ravel())
    return spec, {"d": table}, density, np.zeros(4)


@case
def a_noisy_ipm_whose_total_is_counted_at_the_end_of_a_step(random):
    y = np.array([75, np.nan, 101])
    spec = f"""{_IPM}
        time: {{from: 1, to: 3, census: end, spin_up: 2}}
        parameters: {{sd: positive(), growth: flat(), shift: 0}}
        states:
          n[size]: {{initial: 20, noise: "lognormal(log(predicted), sd)"}}
        observe: {{d.y: "poisson(sum(n, size))"}}
    """
    kernel = _kernel(0.8)

    def density(u):
        n = np.vstack([kernel @ kernel @ np.full(4, 20.0), np.exp(u.reshape(3, 4))])
        return normal(np.log(n[1:]), np.log(n[:-1] @ kernel.T), 0.2) + poisson(y, n[1:].sum(axis=1))

    return spec, {"d": csv(time=[1, 2, 3], y=y)}, density, np.full(12, 3.0)


@case
def gamma_noise_in_a_matrix_model_that_starts_with_an_empty_stage(random):
    y = random.poisson(30, 5)
    spec = """
        engine: matrix
        time: {from: 1, to: 5}
        axes: {stage: [young, adult]}
        data: {d: d.csv}
        parameters: {shape: positive(), litter: positive()}
        values: {shape: 30, litter: 0.8}
        states:
          n[stage]: {initial: [0, 40], noise: "gamma(shape, shape / predicted)"}
        transitions:
          live: {from: n, rate: 0.6, to: {stage: adult}}
          breed: {from: n, rate: litter * (stage == adult), to: {stage: young}, kind: reproduction}
        observe:
          d.y: poisson(n[stage=adult])
    """

    def density(u):
        n = np.vstack([[0, 40], np.exp(u.reshape(4, 2))])
        predicted = n[:-1] @ np.array([[0, 0.6], [0.8, 0.6]])
        return gamma(n[1:], 30, 30 / predicted) + u.sum() + poisson(y, n[:, 1])

    return spec, {"d": csv(time=np.arange(1, 6), y=y)}, density, np.full(8, 3.0)


@case
def a_ricker_model_with_two_lags_and_gaps_in_its_counts(random):
    y = random.poisson(20, 9).astype(float)
    y[[3, 8]] = np.nan
    spec = """
        engine: mar
        time: {from: 1, to: 9}
        data: {d: d.csv}
        parameters: {r: flat(), sd: positive()}
        values: {r: 0.6, sd: 0.25}
        mar: {form: ricker, growth: r, density: {1: -0.01, 2: -0.02}, lags: 2}
        states:
          x: {initial: flat(), noise: "normal(predicted, sd)"}
        observe:
          d.y: poisson(exp(x))
    """

    def density(x):
        before = np.append(x[0], x[:-2])
        predicted = x[:-1] + 0.6 - 0.01 * np.exp(x[:-1]) - 0.02 * np.exp(before)
        return normal(x[1:], predicted, 0.25) + poisson(y, np.exp(x))

    return spec, {"d": csv(time=np.arange(1, 10), y=y)}, density, np.full(9, 3.0)


@case
def random_density_dependence_around_a_kalman_filter(random):
    y = random.normal(2, 0.4, (6, 3)).round(2)
    y[2, 1] = np.nan
    spec = """
        engine: mar
        time: {from: 1, to: 6}
        axes: {site: [a, b, c]}
        data: {d: d.csv}
        parameters:
          mu: flat()
          sd: positive()
          b[site]: normal(mu, sd)
        values: {mu: 0.5, sd: 0.15}
        states:
          x[site]: {initial: "normal(2, 1)", next: 1 + b * x, noise: "normal(predicted, 0.3)"}
        observe:
          d.y: normal(x, 0.2)
    """

    def density(b):
        total, mean, variance = normal(b, 0.5, 0.15), np.full(3, 2.0), np.ones(3)
        for row in y:
            seen = ~np.isnan(row)
            total += normal(row[seen], mean[seen], np.sqrt(variance[seen] + 0.04))
            gain = seen * variance / (variance + 0.04)
            mean = 1 + b * (mean + gain * np.nan_to_num(row - mean))
            variance = b**2 * variance * (1 - gain) + 0.09
        return total

    table = csv(time=np.repeat(np.arange(1, 7), 3), site=list("abc") * 6, y=y.ravel())
    return spec, {"d": table}, density, np.full(3, 0.5)
