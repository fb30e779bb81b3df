"""Say in words which other explanations of a record the data cannot tell from the one that was kept."""

from jaxsde._results.estimate import Estimate

_NO_EFFECTS = "none"  # as `Selection.rivals` writes the empty set


def _model_with(effect_names: list[str]) -> str:
    """Return a phrase for the model that has these effects, such as "a model with blur and memory"."""
    return f"a model with {' and '.join(effect_names)}" if effect_names else "a plain diffusion"


def _rival_sentence(rival: str, kept_names: list[str]) -> str:
    """Return the sentence for one entry of `Selection.rivals`.

    An entry that names effects, joined by " + ", is set against those that were kept. Any other is in words already.
    """
    rival_names = [] if rival == _NO_EFFECTS else rival.split(" + ")
    if not all(name.isidentifier() for name in rival_names):
        return f"{rival[0].upper()}{rival[1:].rstrip('.')}."
    return (
        f"The data can hardly tell the explanation kept, {_model_with(kept_names)}, from {_model_with(rival_names)}. "
        "A longer record, or one with a shorter step, may decide."
    )


def rival_sentences(estimate: Estimate) -> tuple[str, ...]:
    """Return a sentence for each explanation that does nearly as well as the one that was kept."""
    if estimate.selection is None:
        return ()
    kept_names = [effect.name for effect in estimate.effects]
    return tuple(_rival_sentence(rival, kept_names) for rival in dict.fromkeys(estimate.selection.rivals))
