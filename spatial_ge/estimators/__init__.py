"""General-purpose estimators: PPML, OLS and 2SLS, shift-share instruments and SMM. None depends on the model."""
