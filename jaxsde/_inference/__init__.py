"""The samplers and the optimisers, as pure functions of arrays. Nothing here reads a series or a file.

The samplers, in the order to read them:

- `protocol`: what the runner asks of a sampler.
- `systems`: the likelihood of the kernel weights, reduced to one small normal observation.
- `gibbs`: the Gibbs sweep of Ganguly, Mitra and Zhou, for a model that the user gives.
- `adaptive`: the sweep of the default model, which chooses terms from a dictionary.
- `truncated`: a normal posterior on a box, for the parameters of effects such as measurement noise.
- `variates`, `linear` and `moments`: random numbers, linear algebra, and a fast form of the sweep's costliest product.

The penalised (MAP) estimates:

- `loss`: the penalties and the normal log density.
- `penalised`: the minimisation. It calls `descent` for smooth problems and `sparse` for a lasso.
"""
