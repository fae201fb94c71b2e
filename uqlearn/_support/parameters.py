"""Constructors that store their arguments and do nothing else, as scikit-learn asks."""

import inspect
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar, dataclass_transform

C = TypeVar("C", bound=type)


@dataclass_transform(eq_default=False)
def parameters(*, kw_only: bool = False, without: Collection[str] = ()) -> Callable[[C], C]:
    """Write `__init__` from the public annotated attributes of a class and its bases, less `without`.

    The class itself is no dataclass: Dask would identify and copy it by its arguments, and forget its fit.
    """

    def decorate(cls: Any) -> Any:
        annotations = inspect.get_annotations(cls)
        private = [name for name in annotations if name.startswith("_") and name != "_"]
        annotations |= dict.fromkeys([*private, *without], ClassVar)
        defaults = {name: value for name, value in vars(cls).items() if name in annotations}
        bases = (getattr(cls, "_arguments", object),)
        twin = type(cls.__name__, bases, {"__annotations__": annotations, **defaults})
        cls._arguments = dataclass(repr=False, eq=False, kw_only=kw_only)(twin)
        cls.__init__ = cls._arguments.__init__
        return cls

    return decorate
