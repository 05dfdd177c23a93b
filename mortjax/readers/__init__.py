"""From files to data: sources hold tables, tables hold blocks of one quantity, and blocks are paired up."""
