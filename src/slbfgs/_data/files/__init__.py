"""Files as rows: LIBSVM, delimited text and Parquet.

`opening` turns a path into blocks of UTF-8 lines, and `reading` picks the reader. Only `delimited`,
`cells` and `tables` need pyarrow. It may import `_kernels` and `_support`.
"""
