instruction_sets = {'baseline': []}
dispatch_args = []
variants = []
if host_machine.cpu_family() == 'x86_64'
  instruction_sets += {
    'avx2': ['-mavx2', '-mfma'],
    'avx512': ['-mavx2', '-mfma', '-mavx512f', '-mavx512vl', '-mavx512dq'],
  }
  dispatch_args = ['-DSLBFGS_X86']
endif

# Vectors are written out there. Lookups by column are faster one at a time.
as_written = cc.get_supported_arguments('-fno-tree-slp-vectorize')
primitives = []
foreach name : ['dense', 'encode', 'losses', 'outputs', 'products', 'rounded', 'sparse', 'table']
  primitives += '_kernels/simd' / name + '.c'
endforeach
foreach name, flags : instruction_sets
  variants += static_library(
    name, primitives,
    c_args: flags + as_written + ['-DISA=' + name, '-ffp-contract=fast'],
    gnu_symbol_visibility: 'hidden',
  )
endforeach
simd = static_library(
  'simd', '_kernels/simd/dispatch.c',
  c_args: dispatch_args, link_with: variants, gnu_symbol_visibility: 'hidden',
)

# From 1.18 on, SciPy says which integers its BLAS takes. Before that they have 32 bits.
declares_blas_int = run_command(py, '-c', '''
import pathlib, scipy
print("blas_int" in pathlib.Path(scipy.__file__).with_name("linalg").joinpath("cython_blas.pxd").read_text())
''', check: true).stdout().strip() == 'True'
configure_file(
  input: '_kernels/blas_integer.pxd.in', output: 'slbfgs_blas_integer.pxd',
  configuration: {
    'IMPORT': declares_blas_int ? 'from scipy.linalg.cython_blas cimport blas_int' : '',
    'TYPE': declares_blas_int ? 'blas_int' : 'int',
  },
)

checks = get_option('boundscheck').to_string('True', 'False')
cython_args = [
  '-I', meson.current_build_dir(),
  '-3', '-Xwraparound=False', '-Xcdivision=True', '-Xauto_pickle=False',
  '-Xboundscheck=' + checks, '-Xinitializedcheck=' + checks,
]

# These keep the innermost sparse loops as they are written.
apart = cc.get_supported_arguments(
  '-fno-inline-functions', '-fno-inline-functions-called-once', '-fno-inline-small-functions',
)
# The second keeps a short copy from becoming `rep movs`, which is slow to start.
scalar = cc.get_supported_arguments('-fno-tree-vectorize', '-fno-tree-loop-distribute-patterns')
# By a flag, since meson refuses a folder inside the source tree, where a venv may be.
numpy_headers = run_command(py, '-c', 'import numpy; print(numpy.get_include())', check: true)
own_args = {
  'pages': ['-I' + numpy_headers.stdout().strip()],
  'sparse': apart + scalar, 'single': apart + scalar, 'kinked': apart + scalar,
  'split_rows': apart, 'coordinate_descent': scalar, 'sparse_columns': scalar,
  'column_products': scalar, 'softmax': scalar, 'rare_gram': scalar, 'sparse_cholesky': scalar,
}

# Prints the files that match some patterns, so that no list here can go out of date.
find = [py, '-c', '''
import pathlib, sys
root = pathlib.Path(sys.argv[1])
print(*sorted(path.relative_to(root) for each in sys.argv[2:] for path in root.rglob(each)))
''', meson.current_source_dir()]

fs = import('fs')
foreach source : run_command(find, '*.pyx', check: true).stdout().split()
  py.extension_module(
    fs.stem(source), source,
    c_args: own_args.get(fs.stem(source), []), include_directories: '_kernels',
    cython_args: cython_args, dependencies: [openmp, threads, libm], link_with: simd,
    install: true, subdir: fs.parent('slbfgs' / source),
  )
endforeach

py.install_sources(
  run_command(find, '*.py', '*.pyi', 'py.typed', check: true).stdout().split(),
  preserve_path: true, subdir: 'slbfgs',
)
