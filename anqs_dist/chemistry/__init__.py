"""Geometries, integral files and PySCF: anything in, integrals out."""
