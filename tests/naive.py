"""Twins of the kernels: they delete rows, refit, and apply definitions. No product code."""

import itertools

import numpy as np
from scipy import integrate, linalg, stats


def problem(seed, n, k, weighted=False):
    """Predictors, a response and weights (or None), with somewhat heavy tails."""
    rng = np.random.default_rng(seed)
    X = rng.standard_t(5, size=(n, k)) + rng.normal(size=k)
    y = X @ rng.normal(size=k) + rng.standard_t(5, size=n)
    return X, y, rng.uniform(0.2, 5, n) if weighted else None


def design(X, y, w=None, intercept=True):
    """The weighted model matrix and response."""
    A = np.column_stack([np.ones(len(y)), X] if intercept else [X])
    root = np.ones(len(y)) if w is None else np.sqrt(w)
    return A * root[:, None], y * root


def solve(A, b, without=()):
    """The coefficients, RSS and A′A without some rows; None if the rank drops."""
    A, b = np.delete(A, without, axis=0), np.delete(b, without)
    beta, _, rank, _ = np.linalg.lstsq(A, b, rcond=1e-11)
    return (beta, np.sum((b - A @ beta) ** 2), A.T @ A) if rank == A.shape[1] else None


def estimable(A, b, without=()):
    """The coefficients without some rows; NaN for those that the other rows do not determine."""
    keep, norms = np.delete(np.arange(len(b)), list(without)), np.linalg.norm(A, axis=0)
    inverse = np.linalg.pinv(A[keep] / norms, rcond=1e-10)
    known = np.abs(np.diag(inverse @ (A[keep] / norms)) - 1) < 1e-8
    return np.where(known, inverse @ b[keep] / norms, np.nan)


def with_dummies(X, factors):
    """X, and after it independent dummies that span those of all the factors."""
    dummies = np.hstack([np.equal.outer(f, np.unique(f)) for f in map(np.asarray, factors)]) * 1.0
    _, upper, order = linalg.qr(dummies, pivoting=True, mode="economic")
    return np.hstack([X, dummies[:, order[: np.sum(np.abs(upper.diagonal()) > 1e-9)]]])


def panel(seed, n, k, levels, weighted=False):
    """A `problem` with unbalanced factors of at most so many levels, and their effects in it."""
    X, y, w = problem(seed, n, k, weighted)
    rng = np.random.default_rng([seed, 1])
    factors = [rng.choice(count, n, p=rng.dirichlet(np.ones(count))) for count in levels]
    for factor, count in zip(factors, levels, strict=True):
        X, y = X + rng.normal(size=(count, k))[factor], y + 3 * rng.normal(size=count)[factor]
    return X, y, w, factors


def rows(X, y, w=None, intercept=True, which=None, named=None):
    """Every single-row measure. The first ``named`` coefficients count in the partial ones."""
    A, b = design(X, y, w, intercept)
    n, p = A.shape
    named = named or p
    w = np.ones(n) if w is None else w
    beta, rss, gram = solve(A, b)
    s2, C = rss / (n - p), np.linalg.inv(gram)
    centred = X - np.average(X, axis=0, weights=w)
    spread = centred.T @ (centred * (w / w.mean())[:, None]) / (n - 1)
    var_y = np.sum(w / w.mean() * (y - np.average(y, weights=w)) ** 2) / (n - 1)
    both = np.column_stack([A, b])

    def log_likelihood(coef, variance):
        return -n / 2 * np.log(variance) - np.sum((b - A @ coef) ** 2) / (2 * variance)

    best = log_likelihood(beta, rss / n)
    found = []
    for i in range(n) if which is None else which:
        beta_i, rss_i, gram_i = solve(A, b, [i])
        s2_i, C_i = rss_i / (n - p - 1), np.linalg.inv(gram_i)
        d, a, root = beta - beta_i, A[i], np.sqrt(w[i])
        h, e, press = a @ C @ a, b[i] - a @ beta, b[i] - a @ beta_i
        potential = a @ C_i @ a
        t = press / np.sqrt(s2_i * (1 + potential))
        dffits = a @ d / np.sqrt(s2_i * h)
        covratio = np.linalg.det(s2_i * C_i @ np.linalg.inv(s2 * C))
        quantiles = stats.f.ppf(0.95, p, n - p) / stats.f.ppf(0.95, p, n - p - 1)
        rest = np.delete(both, i, axis=0)
        outlier_p = 2 * stats.t.sf(abs(t), n - p - 1)
        row = {
            "fitted": a @ beta / root,
            "residual": e / root,
            "normalized_residual": e / np.sqrt(rss),
            "standardized_residual": e / np.sqrt(s2),
            "studentized_internal": e / np.sqrt(s2 * (1 - h)),
            "studentized_external": t,
            "press_residual": press / root,
            "deleted_sigma": np.sqrt(s2_i),
            "leverage": h,
            "cooks_d": d @ gram @ d / (p * s2),
            "partial_cooks_d": d[:named]
            @ np.linalg.solve(C[:named, :named], d[:named])
            / named
            / s2,
            "ld_beta": n * np.log(np.sum((b - A @ beta_i) ** 2) / rss),
            "covratio": covratio,
            "cook_weisberg": -np.log(covratio) / 2 + p / 2 * np.log(quantiles),
            "ld_sigma": 2 * (best - log_likelihood(beta, rss_i / (n - 1))),
            "dffits": dffits,
            "andrews_pregibon": np.linalg.det(np.linalg.solve(both.T @ both, rest.T @ rest)),
            "ld_joint": 2 * (best - log_likelihood(beta_i, rss_i / (n - 1))),
            "welsch": np.sqrt((n - 1) * press**2 * potential / s2_i),
            "modified_cook": abs(dffits) * np.sqrt((n - p) / p),
            "hadi": potential + p / (1 - h) * e**2 / (rss - e**2),
            "dfbetas": d / np.sqrt(s2_i * np.diag(C)),
            "dfbeta": d,
            "outlier_p": outlier_p,
            "outlier_p_bonferroni": min(1, n * outlier_p),
        }
        if intercept:
            row["mahalanobis"] = np.sqrt(centred[i] @ np.linalg.solve(spread, centred[i]))
            row["wssd"] = np.sum((beta[1:] * centred[i]) ** 2) / var_y
        found.append(row)
    return {name: np.array([row[name] for row in found]) for name in found[0]}


def subset(A, b, chosen):
    """The statistics of one subset; None if it is singular."""
    chosen = list(chosen)
    (n, p), r = A.shape, len(chosen)
    beta, rss, gram = solve(A, b)
    if (without := solve(A, b, chosen)) is None:
        return None
    beta_i, rss_i, gram_i = without
    df, d = n - p - r, beta - beta_i
    s2, s2_i = rss / (n - p), rss_i / df
    hat = A[chosen] @ np.linalg.solve(gram, A[chosen].T)
    shrink = np.linalg.det(np.linalg.solve(gram, gram_i))
    return {
        "f": (rss - rss_i) / (r * s2_i),
        "d_full": d @ gram @ d / (r * s2_i),
        "d_kept": d @ gram_i @ d / (r * s2_i),
        "cooks_d": d @ gram @ d / (p * s2),
        "covratio": (s2_i / s2) ** p / shrink,
        "andrews_pregibon": shrink * rss_i / rss,
        "deleted_sigma": np.sqrt(s2_i),
        "canonical_leverages": np.linalg.eigvalsh(hat)[::-1].clip(0),
        "dfbeta": d,
    }


def all_subsets(A, b, size, allowed=None):
    """The statistics of every subset, by its rows."""
    pool = range(len(b)) if allowed is None else allowed
    return {chosen: subset(A, b, chosen) for chosen in itertools.combinations(pool, size)}


def pair_sf(w, weights, df):
    """The central generalized F tail for two weights, by one real integral."""

    def integrand(angle):
        mix = weights[0] * np.cos(angle) ** 2 + weights[1] * np.sin(angle) ** 2
        return np.exp(-df / 2 * np.log1p(2 * w / (df * mix)))

    return 2 / np.pi * integrate.quad(integrand, 0, np.pi / 2, epsabs=0, epsrel=1e-13, limit=500)[0]


def t_statistic(A, b, j, without=()):
    """A coefficient and its two-sided p-value after deleting rows; None if the rank drops."""
    if (found := solve(A, b, list(without))) is None:
        return None
    beta, rss, gram = found
    df = len(b) - len(without) - A.shape[1]
    t = beta[j] / np.sqrt(rss / df * np.linalg.inv(gram)[j, j])
    return beta[j], 2 * stats.t.sf(abs(t), df)


def panel_test(X, y, w, factors, j, vcov="classical", clusters=None, without=()):
    """A slope and its p-value with dummies, after deleting rows; None if a slope is lost."""
    kept = np.delete(np.arange(len(y)), list(without))
    X, y, w = X[kept], y[kept], None if w is None else w[kept]
    factors = [np.asarray(factor)[kept] for factor in factors] or [np.zeros(len(y))]
    A, b = design(with_dummies(X, factors), y, w, intercept=False)
    (n, p), found = A.shape, solve(A, b)
    if found is None or n <= p:
        return None
    beta, rss, gram = found
    a, e, df = A @ np.linalg.inv(gram)[j], b - A @ beta, n - p
    variance = rss / df * (a @ a)
    if vcov.startswith("HC"):
        gap = 1 - np.sum(np.linalg.qr(A)[0] ** 2, axis=1)
        gap = np.where(gap < 1e-9, np.where(np.abs(a) < 1e-9, 1.0, np.nan), gap)
        factor = {"HC0": 1, "HC1": n / df, "HC2": 1 / gap, "HC3": 1 / gap**2}[vcov]
        variance = np.sum((a * e) ** 2 * factor)
    elif vcov == "CR1":
        g = np.asarray(clusters)[kept]
        free = [f for f in factors if len(set(zip(f, g, strict=True))) > len(set(f))]
        k, count = with_dummies(X, free or [np.zeros(n)]).shape[1], len(set(g))
        df, scores = count - 1, np.bincount(g, a * e)
        variance = scores @ scores * count / df * (n - 1) / (n - k) if df else np.nan
    return beta[j], 2 * stats.t.sf(abs(beta[j]) / np.sqrt(variance), df)


def glm_moments(eta, family, link):
    """The mean, its slope in the predictor, and the variance function."""
    from scipy import stats

    mean, slope = {
        "logit": lambda: (stats.logistic.cdf(eta), stats.logistic.pdf(eta)),
        "probit": lambda: (stats.norm.cdf(eta), stats.norm.pdf(eta)),
        "cloglog": lambda: (-np.expm1(-np.exp(eta)), np.exp(eta - np.exp(eta))),
        "log": lambda: (np.exp(eta), np.exp(eta)),
        "inverse": lambda: (1 / eta, -1 / eta**2),
    }[link]()
    variance = mean * (1 - mean) if "binomial" in family else mean ** (1 + (family == "gamma"))
    return mean, slope, variance


def glm_unit_deviance(y, mean, family):
    from scipy.special import xlogy

    if "binomial" in family:
        return 2 * (xlogy(y, y / mean) + xlogy(1 - y, (1 - y) / (1 - mean)))
    if family == "gamma":
        return 2 * ((y - mean) / mean - np.log(y / mean))
    return 2 * (xlogy(y, y / mean) - (y - mean))


def glm_coef(x, y, w, offset, family, link):
    """Plain Fisher scoring from a constant mean. The first column of x is the constant."""
    coef = np.zeros(x.shape[1])
    coef[0] = {"log": np.log(y.mean()), "inverse": 1 / y.mean()}.get(link, 0.0)
    for _ in range(200):
        mean, slope, variance = glm_moments(x @ coef + offset, family, link)
        root = np.sqrt(w / variance) * np.abs(slope)
        step = np.linalg.lstsq(x * root[:, None], root * (y - mean) / slope, rcond=None)[0]
        coef = coef + step
        if np.abs(step).max() < 1e-13:
            break
    return coef


def glm_rows(x, y, w, offset, family, link):
    """One-step measures, by really deleting each row from the working problem."""
    n, p = x.shape
    coef = glm_coef(x, y, w, offset, family, link)
    mean, slope, variance = glm_moments(x @ coef + offset, family, link)
    root = np.sqrt(w / variance) * np.abs(slope)
    wx, wz = x * root[:, None], root * (x @ coef + (y - mean) / slope)
    pearson = (y - mean) * np.sqrt(w / variance)
    deviance = np.sign(y - mean) * np.sqrt(np.abs(w * glm_unit_deviance(y, mean, family)))
    fixed = family in ("binomial", "poisson")
    phi = 1.0 if fixed else pearson @ pearson / (n - p)
    dfbeta, odds, sigma = np.empty((n, p)), np.empty(n), np.ones(n)
    for i in range(n):
        keep = np.arange(n) != i
        inverse = np.linalg.pinv(wx[keep])
        rest = inverse @ wz[keep]
        dfbeta[i], odds[i] = coef - rest, np.sum((wx[i] @ inverse) ** 2)
        if not fixed:
            sigma[i] = np.linalg.norm(wz[keep] - wx[keep] @ rest) / np.sqrt(n - p - 1)
    h = odds / (1 + odds)
    return {
        "fitted": mean,
        "residual": y - mean,
        "pearson_residual": pearson,
        "deviance_residual": deviance,
        "studentized_internal": pearson * np.sqrt((1 + odds) / phi),
        "studentized_external": np.sign(pearson) * np.sqrt(deviance**2 + odds * pearson**2) / sigma,
        "leverage": h,
        "cooks_d": np.sum((dfbeta @ wx.T) ** 2, axis=1) / (p * phi),
        "dffits": np.sign(slope) * np.sum(dfbeta * wx, axis=1) / (sigma * np.sqrt(h)),
        "dfbetas": dfbeta / np.outer(sigma, np.linalg.norm(np.linalg.pinv(wx), axis=1)),
        "dfbeta": dfbeta,
    }


def glm_subset(x, y, w, offset, family, link, chosen):
    """What deleting some rows does to a GLM, by fitting it twice."""
    p, keep = x.shape[1], np.ones(len(y), bool)
    keep[chosen] = False

    def fitted(rows):
        coef = glm_coef(x[rows], y[rows], w[rows], offset[rows], family, link)
        mean, slope, variance = glm_moments(x[rows] @ coef + offset[rows], family, link)
        phi = w[rows] @ ((y[rows] - mean) ** 2 / variance) / (len(mean) - p)
        information = x[rows].T * (w[rows] * slope**2 / variance) @ x[rows]
        deviance = w[rows] @ glm_unit_deviance(y[rows], mean, family)
        return coef, deviance, 1.0 if family in ("binomial", "poisson") else phi, information

    coef, deviance, phi, information = fitted(slice(None))
    rest, rest_deviance, rest_phi, _ = fitted(keep)
    move, fall = coef - rest, deviance - rest_deviance
    return {
        "cooks_d": move @ information @ move / (p * phi),
        "deviance_change": fall,
        "f": fall / ((~keep).sum() * rest_phi),
        "dfbeta": move,
        "dfbetas": move / np.sqrt(rest_phi * np.diag(np.linalg.inv(information))),
    }
