"""The link seam: symbols in, observations out."""
