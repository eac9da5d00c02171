"""Describe how long a policy was trained, and how each round scored."""

from collections.abc import Mapping, Sequence
from typing import Any

from shred_common.number_text import count_text, number_text, ratio_text
from shred_edge.report.text import Rows
from shred_train.summary import RoundResult

DIVERGED_RATIO = 1e6  # training stores only a round's ratio to the expert's cost, and not the cost


def kept_round(rounds: Sequence[RoundResult]) -> RoundResult:
    return next(result for result in rounds if result["kept"])


def scored_in_closed_loop(rounds: Sequence[RoundResult]) -> bool:
    """Whether a plant scored these rounds of training. If not, their scores are validation errors."""
    return kept_round(rounds).get("cost_ratio") is not None


def training_text(rounds: Sequence[RoundResult], settings: Mapping[str, Any]) -> str:
    """Say how long training was, as in "30 epochs in 2 rounds, of which round 2 was kept"."""
    length = _length_text(rounds, settings)
    if len(rounds) == 1:
        return length
    return f"{length} in {len(rounds)} rounds, of which round {kept_round(rounds)['round']} was kept"


def round_rows(rounds: Sequence[RoundResult]) -> Rows:
    """List each round's length and score."""
    closed_loop = scored_in_closed_loop(rounds)
    rows = [("Round", "Epochs", "Updates", "Cost / expert's" if closed_loop else "Validation error", "")]
    for result in rounds:
        epochs = number_text(result["epochs"], 3) if "epochs" in result else ""
        if closed_loop:
            score = ratio_text(result["score"]) if result["score"] < DIVERGED_RATIO else "diverges"
        else:
            score = number_text(result["score"])
        kept = "kept" if result["kept"] else ""
        rows.append((str(result["round"]), epochs, f"{_updates(result):,}", score, kept))
    return rows


def _length_text(rounds: Sequence[RoundResult], settings: Mapping[str, Any]) -> str:
    fitted = [result for result in rounds if _updates(result)]
    if not fitted:
        is_linear = settings.get("encoder") == "stateful"
        return "a linear law by least squares, with no network" if is_linear else "0 epochs"
    if all("epochs" in result for result in fitted):
        epochs = sum(result["epochs"] for result in fitted)
        return count_text(round(epochs), "epoch") if epochs >= 1 else f"{number_text(epochs, 2)} epochs"
    # The first release stored only the epochs that were asked for, which holds if no round was left out.
    if settings.get("epochs") and (len(rounds) == settings.get("rounds") or len(rounds) == 1):
        return count_text(settings["epochs"], "epoch")
    return f"{count_text(sum(map(_updates, fitted)), 'update')} (its epochs were not stored)"


def _updates(result: RoundResult) -> int:
    """Count the gradient updates of whichever network had more."""
    return max((point["update"] for point in [*result["policy"], *result["forecaster"]]), default=0)
