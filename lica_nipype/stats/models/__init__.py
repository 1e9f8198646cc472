"""Tests of maps and of measures under a design."""
