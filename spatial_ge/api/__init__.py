"""The public functions and result objects that join the numbers of `analysis` with the text of `report`."""
