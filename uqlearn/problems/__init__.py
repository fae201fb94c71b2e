"""A catalogue of rare-event problems with known answers."""

from uqlearn.problems._catalogue import Benchmark, load, names

__all__ = ["Benchmark", "load", "names"]
