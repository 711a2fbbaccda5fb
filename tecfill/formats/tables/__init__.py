"""Tables: station records, measurements at points, and bare matrices.

Every table is read in the same four stages.

1. Cells. `cells` and `rows` split text, which `stored_cells` also makes of workbooks and Parquet;
   `binary_tables` reads HDF5 and NetCDF.
2. Header. `headings` finds the names and the units.
3. Roles. `columns` has the usual names of places, stations, values and times.
4. Time. `times` finds it, with `date_spellings` and `date_parts`, or as `stated_times` has it.

A table that is filled row by row is held whole (`sheet`), laid out as an array (`arrangement`,
`records`) and written back letter for letter (`rewriting`). Points may exceed memory, so they are
streamed in blocks (`table`, `text_table`, `streamed_times`, `points`).
"""
