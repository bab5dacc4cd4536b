"""Complete jobs that read data and a configuration and write an output directory. The commands call these.

The entry points are listed in __init__.pyi, and each is imported lazily on first access. They share these arguments:

- `data`: a dataset's directory, a saved economy, or the string "demo", "us" or "us-districts".
- `output_directory`: where the results are written. Its files are replaced together, and only on success.
- `config`: a TOML file, a mapping with the same structure, or None for the defaults.
- `report`: whether to write report.html.

Nothing is printed. Notes and progress go to the logger "spatial_ge".
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
