"""From a scheme's records to one page and one workbook."""
