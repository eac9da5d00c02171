"""Reading the state dicts of shred-c, SHRED-ROM and PySHRED, and renaming their keys to ours."""

import pickle
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from shred_common.errors import InputError
from shred_data.formats.errors import translate_read_errors

MAX_BYTES = 4 << 30
WRAPPERS = ("state_dict", "model_state_dict", "model")
RECURRENT = r"(?:weight|bias)_(?:ih|hh)_l\d+"
# From their keys to ours. A decoder's layers are renumbered as shred-c's are.
SHRED_C_KEYS = {rf"lstm\.({RECURRENT})": r"lstm.\1", r"decoder\.(\d+)\.(weight|bias)": r"decoder.\1.\2"}
PYSHRED_KEYS = {
    rf"sequence\.(?:lstm|gru)\.({RECURRENT})": r"lstm.\1",
    r"sequence\.layer_norm\.(weight|bias)": r"norm.\1",
    r"decoder\.layers\.(\d+)\.(weight|bias)": r"decoder.\1.\2",
}
FORECASTER_KEYS = {rf"lstm\.({RECURRENT})": r"lstm.\1", r"projection\.(weight|bias)": r"projection.\1"}
LATENT_DYNAMICS = ("latent_forecaster.", "e_sindy.")  # PySHRED's: they forecast no reading
OTHER_ARCHITECTURES = {
    r"transformer|self_attn|encoder_layer": "a transformer",
    r"decoder\.conv": "a U-Net decoder",
    r"_reverse$": "a bidirectional network",
    r"weight_hr_l": "an LSTM with projections",
    r"running_mean": "batch normalisation",
    r"(^|\.)rnn\.": "a plain RNN",
}
LAYER_STRIDE = 3  # shred-c's decoder, like ours, is Linear, Dropout, ReLU, and so on


@dataclass(frozen=True)
class SavedNetwork:
    """A network that was trained elsewhere: its weights under our names, and the sizes that they imply."""

    path: Path
    pyshred: bool  # False: from shred-c or SHRED-ROM
    weights: dict[str, Tensor]
    sizes: dict[str, Any]  # keys of Settings
    inputs: int
    outputs: int

    def load_into(self, network: nn.Module) -> None:
        """Copy the weights into one of our networks, whose scaling is left as it is."""
        try:
            network.load_state_dict({**dict(network.named_buffers()), **self.weights})
        except RuntimeError as error:
            cause = str(error).splitlines()[-1].strip()
            raise InputError(f"{self.path}: its layers do not fit together. {cause}") from error


def read_policy(path: Path) -> SavedNetwork:
    """Read a policy's state dict.

    Raises:
        InputError: The file is no state dict, or holds an architecture that cannot be run.
    """
    state = {key: value for key, value in _state_dict(path).items() if not key.startswith(LATENT_DYNAMICS)}
    if "projection.weight" in state and not any(key.startswith("decoder.") for key in state):
        raise InputError(f"{path}: is a forecaster. Name the policy, and give this as --forecaster.")
    pyshred = any(key.startswith("sequence.") for key in state)
    weights = _renamed(path, state, PYSHRED_KEYS if pyshred else SHRED_C_KEYS)
    numbers = sorted({int(key.split(".")[1]) for key in weights if key.startswith("decoder.")})
    stride = 1 if pyshred else LAYER_STRIDE
    if numbers != list(range(0, stride * len(numbers), stride)):
        raise _cannot_run(path, f"a decoder with layers at {numbers}, and no telling what lies between them")
    if pyshred:
        weights = {
            re.sub(r"(?<=^decoder\.)\d+", _renumbered_layer, key): value for key, value in weights.items()
        }
    keys = [f"decoder.{LAYER_STRIDE * index}.weight" for index in range(len(numbers) or 1)]
    *decoder, outputs = (_shape(path, weights, key)[0] for key in keys)
    inputs, hidden, layers, cell = _recurrent_sizes(path, weights)
    sizes = {"hidden": hidden, "layers": layers, "cell": cell, "decoder": decoder}
    return SavedNetwork(
        path, pyshred, weights, sizes | {"layer_norm": "norm.weight" in weights}, inputs, outputs
    )


def read_forecaster(path: Path, policy: SavedNetwork) -> SavedNetwork:
    """Read shred-c's second state dict.

    Raises:
        InputError: The file holds no forecaster, or one whose sizes do not fit `policy`.
    """
    state = _state_dict(path)
    if "projection.weight" not in state:
        raise InputError(f'{path}: has no "projection.weight", so it is no forecaster. Name the other file.')
    weights = _renamed(path, state, FORECASTER_KEYS)
    inputs, hidden, layers, _ = _recurrent_sizes(path, weights)
    outputs, latents = _shape(path, weights, "projection.weight")[0], policy.sizes["hidden"]
    if (inputs, outputs) != (policy.inputs + latents, policy.inputs):
        raise InputError(
            f"{path}: forecasts {outputs} sensors from {inputs} values, and {policy.path} has "
            f"{policy.inputs} sensors and {latents} latents. Name its own forecaster, or none."
        )
    return SavedNetwork(
        path, False, weights, {"forecaster_hidden": hidden, "forecaster_layers": layers}, inputs, outputs
    )


def _state_dict(path: Path) -> dict[str, Tensor]:
    """Load the file's state dict, unwrapping it from a training checkpoint if need be."""
    state = _load(path)
    if isinstance(state, Mapping):
        state = next((state[key] for key in WRAPPERS if isinstance(state.get(key), Mapping)), state)
    if not isinstance(state, Mapping) or not state or not all(isinstance(v, Tensor) for v in state.values()):
        raise InputError(f"{path}: holds no state dict. Save one: torch.save(model.state_dict(), FILE)")
    # DataParallel and torch.compile each put a name of their own in front.
    return {re.sub(r"^(module\.|_orig_mod\.)+", "", str(key)): value for key, value in state.items()}


def _load(path: Path) -> Any:
    """Load a torch file safely: `weights_only` rebuilds tensors and plain containers, and runs no code."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such file. Check the path.")
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path}: is over {MAX_BYTES >> 30} GB. Save the model's state dict alone.")
    fix = "Save it with torch.save(model.state_dict(), FILE)"
    with (
        translate_read_errors(path, "a torch file", fix, (AttributeError, AssertionError)),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")
        try:
            return torch.load(path, map_location="cpu", weights_only=True)
        except (pickle.UnpicklingError, RuntimeError) as error:
            # Torch's own message goes on to advise the unsafe way of loading.
            if named := re.search(r"GLOBAL ([\w.]+)", str(error)):
                cause = f"is a pickle that would run {named[1]}, and no pickle is run here"
            else:
                cause = "is TorchScript" if "TorchScript" in str(error) else "is damaged, or no state dict"
            raise InputError(f"{path}: {cause}. {fix}.") from error


def _renamed(path: Path, state: Mapping[str, Tensor], rules: Mapping[str, str]) -> dict[str, Tensor]:
    """Rename each key by `rules`, and refuse unknown layers and values that are not finite."""
    for pattern, architecture in OTHER_ARCHITECTURES.items():
        if any(re.search(pattern, key) for key in state):
            raise _cannot_run(path, architecture)
    weights = {}
    for key, value in state.items():
        names = [match.expand(name) for rule, name in rules.items() if (match := re.fullmatch(rule, key))]
        if not names:
            raise _cannot_run(path, f'a layer "{key}"')
        if value.is_meta or value.is_sparse or not value.is_floating_point() or not value.isfinite().all():
            raise InputError(f'{path}: "{key}" is not all finite real numbers. Take an earlier checkpoint.')
        weights[names[0]] = value.detach().float()
    return weights


def _recurrent_sizes(path: Path, weights: Mapping[str, Tensor]) -> tuple[int, int, int, str]:
    """Infer the recurrent network's inputs, hidden size, layers and type of cell."""
    _, inputs = _shape(path, weights, "lstm.weight_ih_l0")
    gates, hidden = _shape(path, weights, "lstm.weight_hh_l0")
    if gates not in (3 * hidden, 4 * hidden):
        raise _cannot_run(path, "a plain RNN")
    layers = sum(key.startswith("lstm.weight_ih_l") for key in weights)
    return inputs, hidden, layers, "lstm" if gates == 4 * hidden else "gru"


def _shape(path: Path, weights: Mapping[str, Tensor], key: str) -> tuple[int, int]:
    if key not in weights or weights[key].ndim != 2:
        raise InputError(
            f'{path}: has no matrix "{key}". Save the whole model\'s state dict, once it is fitted.'
        )
    rows, columns = weights[key].shape
    return rows, columns


def _renumbered_layer(number: re.Match[str]) -> str:
    return str(LAYER_STRIDE * int(number[0]))


def _cannot_run(path: Path, what: str) -> InputError:
    return InputError(
        f"{path}: has {what}, which shred-edge cannot run. It runs the LSTM of shred-c and SHRED-ROM, and "
        "PySHRED's LSTM or GRU with an MLP decoder. Or train anew on the same data: shred-edge train"
    )
