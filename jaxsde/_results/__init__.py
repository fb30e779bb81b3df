"""What a fit holds (`estimate.Estimate`), and the results that the checks, the dynamics and the summaries share."""
