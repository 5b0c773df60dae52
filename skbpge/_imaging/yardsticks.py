"""How sure, and how near, means the same in every test of the data."""

# Standard errors of a hint, on which we hold back: fewer do so oftener for nothing.
LIKELY = 2.4
# Those of a finding, on which we act or warn: more miss fainter ones.
SURE = 3.3
# Those of one found among all the pixels: fewer take a large frame's noise for real.
CERTAIN = 6.0
# Widths of the PSF within which cells count as near: more is steadier, and less local.
REACH = 3.0
