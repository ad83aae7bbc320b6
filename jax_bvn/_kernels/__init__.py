"""The numerical methods. They take promoted arrays, return values only, and are never differentiated."""
