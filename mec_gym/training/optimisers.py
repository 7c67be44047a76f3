"""The optimisers that a recipe can name: Adam and SOAP."""

from collections.abc import Iterable

import torch
from torch import Tensor

# These are Adam's decay rates of the first and second moments. The covariances also decay at the second rate.
_BETA_1 = 0.95
_BETA_2 = 0.99
_EPSILON = 1e-9
# The eigenvectors are computed on each of the first steps, and then only once in an interval.
_EARLY_STEPS = 10
_EIGENVECTOR_INTERVAL = 40
# Each entry of the step in the eigenbasis is clipped to plus or minus this.
_MAX_STEP = 3


class Soap(torch.optim.Optimizer):
    """SOAP, by Vyas and others (2024), which is Adam in the eigenbasis of Shampoo's preconditioner.

    Let G be the gradient of a weight matrix, and let U and V be the eigenvectors of running sums of G G^T and G^T G.
    SOAP computes Adam's step for the rotated gradient U^T G V, and rotates that step back.

    A small network that must fit a function closely needs far fewer updates with SOAP than with Adam.
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float = 1e-3) -> None:
        super().__init__(parameters, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is None:
                    continue
                gradient_matrix = parameter.grad.reshape(len(parameter), -1)
                direction = _soap_direction(self.state[parameter], gradient_matrix)
                parameter.sub_(direction.reshape(parameter.shape), alpha=group["lr"])


def _soap_direction(state: dict[str, Tensor], gradient: Tensor) -> Tensor:
    """Update one parameter's `state` in place, and return its step for a learning rate of 1.

    The keys of `state` are stored in checkpoints. `mean` is the first moment of G, and `square` is the second moment of
    U^T G V. `rows` and `columns` are the sums of G G^T and G^T G, and `left` and `right` are U and V.
    """
    if not state:
        rows, columns = gradient.shape
        state["step"] = torch.zeros(())
        state["mean"] = torch.zeros_like(gradient)
        state["square"] = torch.zeros_like(gradient)
        state["rows"] = gradient.new_zeros(rows, rows)
        state["columns"] = gradient.new_zeros(columns, columns)
    state["step"].add_(1)
    steps = int(state["step"])

    state["rows"].addmm_(gradient, gradient.T, beta=_BETA_2)
    state["columns"].addmm_(gradient.T, gradient, beta=_BETA_2)
    if steps < _EARLY_STEPS or steps % _EIGENVECTOR_INTERVAL == 0:
        # The eigenvectors are sorted by eigenvalue, so the second moments kept for the old ones still suit the new.
        state["left"] = torch.linalg.eigh(state["rows"].double()).eigenvectors.float()
        state["right"] = torch.linalg.eigh(state["columns"].double()).eigenvectors.float()
    left = state["left"]
    right = state["right"]

    state["mean"].lerp_(gradient, 1 - _BETA_1)
    rotated_gradient = left.T @ gradient @ right
    state["square"].lerp_(rotated_gradient.square_(), 1 - _BETA_2)

    # This is Adam's step, in the eigenbasis. It works in place to avoid allocations.
    bias_correction = (1 - _BETA_2**steps) ** 0.5 / (1 - _BETA_1**steps)
    rotated_step = left.T @ state["mean"] @ right
    rotated_step.div_(state["square"].sqrt().add_(_EPSILON))
    rotated_step.mul_(bias_correction)
    rotated_step.clamp_(-_MAX_STEP, _MAX_STEP)
    return left @ rotated_step @ right.T


def make_optimiser(name: str | None, parameters: Iterable[Tensor]) -> torch.optim.Optimizer:
    """Return SOAP if `name` is `soap`, and otherwise Adam. The caller sets the learning rate."""
    if name == "soap":
        return Soap(parameters)
    return torch.optim.Adam(parameters, fused=True)
