"""Scripts that measure speed and memory. This is a regular package, because some libraries install one of this name."""
