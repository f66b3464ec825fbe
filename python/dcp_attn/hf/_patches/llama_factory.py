"""LLaMA-Factory, known for 0.9.5. Nothing is patched: this says how the losses of its SFT and DPO trainers are made up.

tests/frameworks/test_llama_factory.py fails if that changes.
"""

from typing import Any

from .methods import has_version, is_made_in

_SFT, _DPO = "llamafactory.train.sft.trainer", "llamafactory.train.dpo.trainer"


def trainer_modules() -> tuple[str, ...]:
    return (_SFT, _DPO) * has_version("llamafactory", "0.9.")


def loss_of(trainer: Any) -> dict[str, Any]:
    """Changes to the `Loss` of its base class. Its DPO logs the mean of all logits, also of those at padding."""
    if not is_made_in(trainer, trainer_modules()) or not is_made_in(trainer, (_DPO,)):
        return {}
    if hasattr(trainer, "running"):
        return {"regroup": "none", "reason": "BCO keeps a running mean of the rewards", "reads_only_real": False}
    return {"regroup": "batches", "reason": "this loss is LLaMA-Factory's own", "reads_only_real": False}
