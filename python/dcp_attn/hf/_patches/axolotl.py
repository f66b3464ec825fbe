"""Axolotl, known for 0.21. Nothing is patched: this says what its trainer adds to transformers'.

tests/frameworks/test_axolotl.py fails if that changes.
"""

from typing import Any

from .methods import has_version, is_made_in


def trainer_modules() -> tuple[str, ...]:
    return ("axolotl.core.trainers.base", "axolotl.core.trainers.mixins.") * has_version("axolotl", "0.")


def loss_of(trainer: Any) -> dict[str, Any]:
    """Changes to the `Loss` of its base class."""
    if not is_made_in(trainer, trainer_modules()):
        return {}
    found: dict[str, Any] = {}
    if getattr(trainer.args, "orpo_alpha", None):
        found |= {"regroup": "batches", "reason": "ORPO compares the rows of a micro-batch", "is_sum_over_rows": False}
    if getattr(trainer.args, "layer_offloading", False):
        found["why_not_ahead"] = "layer offloading expects one backward for each forward"
    return found
