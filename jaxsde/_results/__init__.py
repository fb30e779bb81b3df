"""What a fit holds (`estimate.Estimate`), and the results that the checks, the dynamics and the summaries share.

The docstring of `estimate` defines the letters in shapes, and the words *effects*, *filter* and *drivers*.
"""
