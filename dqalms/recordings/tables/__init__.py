"""This package reads tables from text files and workbooks: their cells, their header and their columns."""
