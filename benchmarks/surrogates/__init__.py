"""The surrogates as regressors."""
