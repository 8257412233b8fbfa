instruction_sets = {'baseline': []}
dispatch_args = []
variants = []
if host_machine.cpu_family() == 'x86_64'
  instruction_sets += {
    'avx2': ['-mavx2', '-mfma'],
    'avx512': ['-mavx2', '-mfma', '-mavx512f', '-mavx512vl', '-mavx512dq'],
  }
  dispatch_args = ['-DSLBFGS_X86']
  variants += static_library(
    'narrow', 'simd/losses.c',
    c_args: instruction_sets['avx2'] + [
      '-mprefer-vector-width=128', '-DSLBFGS_NARROW', '-DISA=narrow', '-ffp-contract=fast',
    ],
    gnu_symbol_visibility: 'hidden',
  )
endif

foreach name, flags : instruction_sets
  variants += static_library(
    name, 'simd/dense.c', 'simd/losses.c',
    c_args: flags + ['-DISA=' + name, '-ffp-contract=fast'],
    gnu_symbol_visibility: 'hidden',
  )
endforeach
simd = static_library(
  'simd', 'simd/dispatch.c',
  c_args: dispatch_args, link_with: variants, gnu_symbol_visibility: 'hidden',
)

checks = get_option('boundscheck').to_string('True', 'False')
cython_args = [
  '-3', '-Xwraparound=False', '-Xcdivision=True', '-Xauto_pickle=False',
  '-Xboundscheck=' + checks, '-Xinitializedcheck=' + checks,
]

# These keep the innermost sparse loops as they are written.
apart = cc.get_supported_arguments(
  '-fno-inline-functions', '-fno-inline-functions-called-once', '-fno-inline-small-functions',
)
scalar = cc.get_supported_arguments('-fno-tree-vectorize')
own_args = {
  '_sparse_rows': apart + scalar,
  '_dual_plain': apart + scalar,
  '_dual_rows': apart,
}

foreach module : [
  '_completion_kernel', '_coordinate_descent', '_core', '_dual_kernel', '_dual_plain', '_dual_rows',
  '_indices', '_kernel', '_linear_kernel', '_memory', '_metric', '_python_kernel', '_rows',
  '_sampling', '_sparse_rows',
]
  py.extension_module(
    module, module + '.pyx',
    c_args: own_args.get(module, []),
    cython_args: cython_args, dependencies: [openmp, libm], link_with: simd,
    install: true, subdir: 'slbfgs',
  )
endforeach

py.install_sources(
  '__init__.py', '_auto.py', '_blocked.py', '_budget.py', '_checkpoint.py', '_checks.py',
  '_completion_objective.py', '_conjugate.py', '_control.py', '_curvature.py', '_dask.py',
  '_data.py', '_dual.py', '_dual_penalty.py', '_duality.py', '_faces.py', '_finite_sum.py',
  '_lean.py', '_line_search.py', '_linear_model.py', '_linear_objective.py', '_local.py',
  '_machine.py', '_mapped.py', '_matrix_completion.py', '_method.py', '_minimize.py', '_models.py',
  '_newton_step.py', '_objective.py', '_pace.py', '_path.py', '_plot.py', '_published.py',
  '_result.py', '_row_space.py', '_settings.py', '_source.py', '_stopping.py', '_storage.py',
  '_strategy.py', '_table.py', '_targets.py', '_typing.py', '_user_objective.py', 'losses.py',
  '_completion_kernel.pyi', '_coordinate_descent.pyi', '_core.pyi', '_dual_kernel.pyi',
  '_dual_plain.pyi', '_dual_rows.pyi', '_indices.pyi', '_kernel.pyi', '_linear_kernel.pyi',
  '_memory.pyi', '_metric.pyi', '_python_kernel.pyi', '_rows.pyi', '_sampling.pyi',
  '_sparse_rows.pyi', 'py.typed',
  'sklearn/__init__.py', 'sklearn/_base.py', 'sklearn/_classifiers.py',
  'sklearn/_cross_validation.py', 'sklearn/_regressors.py',
  preserve_path: true, subdir: 'slbfgs',
)
