"""The simulators as PyTensor Ops, and the priors as PyMC variables."""
