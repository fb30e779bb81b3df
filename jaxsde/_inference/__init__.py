"""Layer 5: Gibbs steps and optimisers, as pure functions of arrays."""
