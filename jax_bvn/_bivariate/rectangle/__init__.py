"""The mass of a rectangle under φ₂, on promoted arrays, and its derivative rules."""
