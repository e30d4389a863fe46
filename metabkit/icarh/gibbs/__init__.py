"""The blocked Gibbs sampler, in numba. `sweep.py` lists its updates; `../model.py` is the model."""
