"""Qwen3-VL, which adds more features of the images to their tokens after each of its first layers."""

from .._patches.transformers import Arguments

_MASK, _FEATURES = "visual_pos_masks", "deepstack_visual_embeds"
#: Fields that a rank without images lacks, and for which zeros stand.
OPTIONAL_FIELDS = (_MASK, _FEATURES)


def spread(arguments: Arguments) -> Arguments:
    """Gives the features a row for every token, [rows, tokens, layers, width], so that they move with the tokens."""
    mask, features = arguments.get(_MASK), arguments.get(_FEATURES)
    if mask is None or not features:
        return arguments
    dense = features[0].new_zeros(*mask.shape, len(features), features[0].shape[-1])
    for layer, each in enumerate(features):
        dense[mask, layer] = each
    return arguments | {_FEATURES: dense}


def collect(arguments: Arguments) -> Arguments:
    """Undoes `spread`."""
    if arguments.get(_MASK) is None or not hasattr(arguments.get(_FEATURES), "unbind"):
        return arguments
    return arguments | {_FEATURES: list(arguments[_FEATURES][arguments[_MASK]].unbind(1))}
