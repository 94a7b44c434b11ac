"""Formulas: parse, check, evaluate, differentiate, split and emit as code."""
