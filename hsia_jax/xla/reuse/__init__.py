"""Compiling once for each structure of model: outlines, fresh reads, and the bounded cache."""
