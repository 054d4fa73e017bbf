"""The entry points, and the derivatives of what they return."""
