"""Intergenerational mobility: income elasticities, childhood exposure, kinship models and the model's lineages.

The public names are listed in __init__.pyi, and each is imported lazily on first access.

Rows with missing values are dropped with a warning. Moments are centred and divide by n. A rank is (average rank −
0.5)/n × 100, computed within birth cohort.

A command's `summary.json` records its `format` (1), the package `version`, the `options`, the SHA-256 of each file in
`inputs`, and the `warnings`. For each result it holds `coef`, `se`, `statistics`, `rows_used`, and `rows_dropped` by
reason.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
