"""A plain BoTorch loop. CIV is swapped for the stock qLogNEI by changing the acquisition function alone."""

import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler

import causal_botorch as cb

space = cb.Ball(1.0)


def civ(model, target, train_X):
    return cb.CIV(model, target, space=space)


def nei(model, target, train_X):
    sampler = SobolQMCNormalSampler(torch.Size([64]))
    return qLogNoisyExpectedImprovement(model, train_X, sampler, objective=cb.NegativeDistance(target))


for make_acqf in (civ, nei):
    torch.manual_seed(0)
    system = cb.LinearGaussianSystem.random(5, seed=0)  # stands in for the lab
    target = torch.tensor(system.mean(system.random_setting(2, seed=0)).to_numpy())

    train_X = torch.zeros(5, 5, dtype=torch.float64)
    model = cb.DAGBLRModel(system.graph, train_X, system(train_X), intercept=False)
    for _ in range(8):
        acqf = make_acqf(model, target, train_X)
        X, value = optimize_acqf(acqf, q=1, **space.optimize_kwargs(acqf))
        model = model.condition_on_observations(X, system(X))
        train_X = torch.cat([train_X, X])

    shifts = target - model.weight_mean @ target
    reached = torch.tensor(system.mean(dict(zip(model.levers, shifts.tolist(), strict=True))).to_numpy())
    print(f"{make_acqf.__name__}: relative distance {(reached - target).norm() / target.norm():.2f}")
