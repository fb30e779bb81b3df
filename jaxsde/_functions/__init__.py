"""Layer 3: how a drift or a noise is held and evaluated.

A *frame* gives standard units for the state. A *basis* evaluates a list of functions, its *columns*, at points. A
*field* holds the posterior draws of a function as coefficients on a basis.
"""
