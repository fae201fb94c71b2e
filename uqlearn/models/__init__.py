"""What is expensive: calls to the model, the workers that make them, and the store that keeps them."""

from uqlearn.models._command import Command
from uqlearn.models._model import Model
from uqlearn.models._umbridge import UMBridgeModel

__all__ = ["Command", "Model", "UMBridgeModel"]
