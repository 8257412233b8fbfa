project(
  'slbfgs', 'c', 'cython',
  version: '0.1.0',
  license: 'BSD-3-Clause',
  meson_version: '>=1.3',
  # gnu11, since c11 would turn off fused multiply-add.
  default_options: ['buildtype=release', 'c_std=gnu11'],
)

py = import('python').find_installation(pure: false)
cc = meson.get_compiler('c')
openmp = dependency('openmp', required: get_option('openmp'))
threads = dependency('threads')
libm = cc.find_library('m', required: false)

# No -ffast-math: it would flush subnormals for the whole host process.
add_project_arguments(
  cc.get_supported_arguments(
    '-fno-math-errno', '-fno-trapping-math',
    '-Wa,-mbranches-within-32B-boundaries',  # Skylake does not cache jumps that straddle one
    '-Wno-discarded-qualifiers',  # Cython drops const from its own temporaries
  ),
  language: 'c',
)

if get_option('sanitize')
  sanitizers = ['-fsanitize=address,undefined', '-fno-sanitize-recover=all']
  add_project_arguments(sanitizers, language: 'c')
  add_project_link_arguments(sanitizers, language: 'c')
endif

subdir('src/slbfgs')
