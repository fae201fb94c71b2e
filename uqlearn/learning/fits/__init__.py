"""Surrogates of the runs in hand: regressions of the outputs, and classifiers of their sides."""
