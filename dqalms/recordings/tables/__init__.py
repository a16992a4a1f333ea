"""Tables, from text or a workbook: their cells, their header, and their columns as samples."""
