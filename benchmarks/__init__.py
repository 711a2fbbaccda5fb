"""Rebuilds the published figures: speed (`__main__`), errors (`figures`), data (`download`)."""
