"""From a series with effects to the jobs that sample its posterior.

requested   The effects that the user asked for, and the refusal of those that the data cannot show.
selection   The choice of effects, with its `rivals`. `weighing` fits the `candidates` that the screens propose.
search      The loop that switches candidates off, by the log evidence that `scoring` gives each set of them.
rounds      The rounds that then improve the pilot, on the whole dictionary. `first_round` prepares them.
coupling    The laws that tie the effects' parameters to the draws of the drift and the noise.
"""
