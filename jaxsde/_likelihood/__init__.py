"""Layer 4: a series and a pilot become sufficient statistics.

A *pilot* is a rough point estimate of the drift and the noise, about which the likelihood is made that of a regression.
"""
