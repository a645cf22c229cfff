"""Figures from results, with matplotlib and no Qt."""
