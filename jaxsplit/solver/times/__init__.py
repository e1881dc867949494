"""The checked times of a solve: its span, and a grid or a tolerance."""
