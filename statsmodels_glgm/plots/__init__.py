"""What all figures share: `canvas` for axes and labels, and `maps`.

matplotlib is imported only when a figure is made.
"""
