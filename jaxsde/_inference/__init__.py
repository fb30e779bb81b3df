"""Layer 4: Gibbs steps and optimisers, as pure functions of arrays."""
