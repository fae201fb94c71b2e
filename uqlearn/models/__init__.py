"""What is expensive: calls to the model, and the workers that make them."""

from uqlearn.models._model import Model

__all__ = ["Model"]
