"""The paper's model: a conjugate linear regression for each mechanism.

The modules, in the order in which data pass through them:

- `structure` groups the regressions into bundles, each of which is solved as one batch.
- `statistics` reduces rows to their moments, and `state` stores those.
- `prior` and `regression` turn the moments into a posterior.
- `intercepts` finds how near zero the intercepts are. Or else `effect_prior` and `effects` add learned lever effects.
- `parameters` joins the regressions into one posterior over the system, and `belief` draws from it.
- `covariance`, `sparse_variance` and `posterior` predict with it. `look_ahead` and `closed_form` value experiments.
- `fit` holds the data and the prior as a value, and `model` wraps that as a BoTorch model.

In shapes, there are `p` variables, `d` levers and `q` settings, and a bundle has `b` variables with `k` parents each.
"""
