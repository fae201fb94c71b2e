"""Regressors of many outputs, at nearly the cost of one."""
