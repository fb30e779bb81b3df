"""From a series with effects to the jobs that sample its posterior.

selection   The one loop that adds and drops effects, by the score that `scoring` gives each set of them.
rounds      The rounds that then improve the pilot, on the whole dictionary.
coupling    The laws that tie the effects' parameters to the draws of the drift and the noise.
"""
