"""Smooth walls of high order for a straight mesh."""
