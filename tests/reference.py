"""The method in plain NumPy, row by row and with explicit inverses. It shares no code with the package."""

from dataclasses import dataclass

import networkx as nx
import numpy as np
import torch

import causal_botorch as cb


def T(values):
    return torch.tensor(np.array(values), dtype=torch.float64)


def random_graph(rng, p, density=0.5):
    order = rng.permutation(p)
    graph = nx.empty_graph(p, nx.DiGraph)
    graph.add_edges_from((int(order[i]), int(order[j])) for j in range(p) for i in range(j) if rng.random() < density)
    return graph


def random_data(rng, graph, n):
    p = len(graph)
    B = nx.to_numpy_array(graph).T * rng.uniform(-0.9, 0.9, (p, p))
    X = rng.normal(size=(n, p)) / np.sqrt(p)
    noise = rng.normal(size=(n, p)) * rng.uniform(0.5, 1.2, p)
    return X, np.linalg.solve(np.eye(p) - B, (X + noise + rng.normal(size=p) / 2).T).T


@dataclass
class Fit:
    parents: list
    m: np.ndarray
    M: np.ndarray
    alpha: float
    beta: float


def regress(F, y, precision, mean=None, alpha=2.0, beta=0.0):
    mean = np.zeros(len(precision)) if mean is None else mean
    M = np.linalg.inv(precision + F.T @ F)
    m = M @ (precision @ mean + F.T @ y)
    misfit = np.sum((y - F @ m) ** 2) + (m - mean) @ precision @ (m - mean)
    return m, M, alpha + len(y) / 2, beta + misfit / 2


class Reference:
    """The paper's prior, on a graph whose nodes are 0..p-1. `clamps` is {lever: (variable, value)}."""

    def __init__(self, graph, X, Y, *, intercept=True, noise=None, D=None, clamps=None):
        self.p, self.intercept, self.noise, self.clamps = len(graph), intercept, noise, clamps or {}
        self.D = np.eye(self.p) if D is None else D
        self.fits, self.B, self.c = [], np.zeros((self.p, self.p)), np.zeros(self.p)
        for i in range(self.p):
            parents = sorted(graph.pred[i])
            keep = [i not in self.held(x) and not np.isnan(y[[i, *parents]]).any() for x, y in zip(X, Y, strict=True)]
            F = np.hstack([np.ones((len(Y), int(intercept))), Y[:, parents]])[keep]
            fit = Fit(parents, *regress(F, (Y[:, i] - X @ self.D[i])[keep], np.eye(F.shape[1])))
            self.fits.append(fit)
            self.B[i, parents] = fit.m[int(intercept) :]
            self.c[i] = fit.m[0] if intercept else 0.0
        self.A = np.linalg.inv(np.eye(self.p) - self.B)

    def held(self, x):
        return dict(clamp for lever, clamp in self.clamps.items() if x[lever])

    def mean(self, x):
        B, inflow = self.B.copy(), self.c + self.D @ x
        for i, value in self.held(x).items():
            B[i], inflow[i] = 0.0, value
        return np.linalg.solve(np.eye(self.p) - B, inflow)

    def features(self, i, values):
        return np.r_[[1.0] * self.intercept, values[self.fits[i].parents]]

    def after(self, settings, n):
        """Each regression's M after n samples at each setting, by inverting its precision anew."""
        blocks = []
        for i, fit in enumerate(self.fits):
            rows = [self.features(i, self.mean(x)) for x in settings if i not in self.held(x)]
            blocks.append(np.linalg.inv(np.linalg.inv(fit.M) + n * sum(np.outer(f, f) for f in rows)))
        return blocks

    def u(self, z, settings=(), n=1):
        return np.array([self.features(i, z) @ M @ self.features(i, z) for i, M in enumerate(self.after(settings, n))])

    def needed(self, z):
        return z - self.B @ z - self.c

    def draw(self, rng, count):
        """Draws of (B, c, noise variance)."""
        B, c, variances = np.zeros((count, self.p, self.p)), np.zeros((count, self.p)), []
        for i, fit in enumerate(self.fits):
            known = self.noise is not None
            variances.append(np.full(count, self.noise[i]) if known else fit.beta / rng.gamma(fit.alpha, size=count))
            errors = rng.normal(size=(count, len(fit.m))) @ np.linalg.cholesky(fit.M).T
            drawn = fit.m + np.sqrt(variances[-1])[:, None] * errors
            B[:, i, fit.parents] = drawn[:, int(self.intercept) :]
            c[:, i] = drawn[:, 0] if self.intercept else 0.0
        return B, c, np.stack(variances, 1)


def pair(seed, p=5, n=12, *, intercept=True, known=False, density=0.5):
    """A model with the paper's prior, its reference, and the generator that made them."""
    rng = np.random.default_rng(seed)
    graph = random_graph(rng, p, density)
    X, Y = random_data(rng, graph, n)
    noise = rng.uniform(0.5, 1.5, p) if known else None
    model = cb.DAGBLRModel(graph, T(X), T(Y), noise_variance=noise, prior="paper", intercept=intercept)
    return model, Reference(graph, X, Y, intercept=intercept, noise=noise), rng
