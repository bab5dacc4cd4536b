"""`save` and `load`, the stored layout of each kind of object, and the migrations of earlier formats."""
