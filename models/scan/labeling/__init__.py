"""Labeling schemes. ``base.py`` says what a scheme answers, and ``catalogue.py`` finds one by name."""
