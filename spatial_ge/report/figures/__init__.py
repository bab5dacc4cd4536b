"""Maps and charts: outline input, map layout, colour scales, and SVG and matplotlib output."""
