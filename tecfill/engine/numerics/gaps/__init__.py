"""Models of a series that are fitted anew around each gap, so they follow a changing signal."""
