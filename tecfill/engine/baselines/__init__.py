"""The methods that the five papers compare with, and simple interpolation."""
