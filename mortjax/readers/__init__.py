"""From files to data, in three steps.

1. A file becomes grids of cells (`grids`).
2. A grid gets a layout, which says where its labels and numbers are and what they mean (`layout`). The caller
   states it, or guessing and the publishers' conventions propose it (`proposals`).
3. The layout is applied (`blocks`), and deaths meet their exposure (`pairing`, `assemble`).
"""
