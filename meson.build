project('burstcache', 'c',
  version: '0.1.0',
  license: 'BSD-3-Clause',
  meson_version: '>= 1.0',
  default_options: ['c_std=gnu11', 'warning_level=2', 'optimization=3', 'debug=true', 'b_lto=true'],
)

cc = meson.get_compiler('c')

add_project_arguments(
  '-D_GNU_SOURCE',
  '-DBURSTCACHE_VERSION="@0@"'.format(meson.project_version()),
  cc.get_supported_arguments(
    '-Wshadow', '-Wstrict-prototypes', '-Wmissing-prototypes', '-Wformat=2', '-Wvla',
  ),
  language: 'c',
)
# Without this, a prefetch for writing is one for reading. The few x86-64 CPUs that lack it skip it.
if host_machine.cpu_family() == 'x86_64'
  add_project_arguments('-mprfchw', language: 'c')
endif
if get_option('native')
  add_project_arguments('-march=native', language: 'c')
endif
if get_option('costly_checks')
  add_project_arguments('-DBURSTCACHE_COSTLY_CHECKS', language: 'c')
endif
if get_option('fuzzers')
  add_project_arguments('-fsanitize=fuzzer-no-link', language: 'c')
endif

threads = dependency('threads')
xxhash = dependency('libxxhash').partial_dependency(compile_args: true, includes: true)
isal = dependency('libisal')
openssl = dependency('openssl', version: '>= 3.0')
urcu = dependency('liburcu-qsbr')
uring = dependency('liburing')
dpdk = dependency('libdpdk', version: '>= 22.11', include_type: 'system')
# DPDK's rings copy pointers as integers. Only on x86-64 do their barriers hide that from the compiler.
if host_machine.cpu_family() != 'x86_64'
  dpdk = declare_dependency(
    dependencies: dpdk, version: dpdk.version(), compile_args: '-fno-strict-aliasing',
  )
endif

subdir('lib/base')
subdir('lib/estimate')
subdir('lib/store')
subdir('lib/flash')
subdir('lib/restart')
subdir('lib/tls')
subdir('lib/protocol')
subdir('lib/takeover')
subdir('lib/net')
subdir('lib/transport')
subdir('app')
subdir('drivers-config')
subdir('perf')
subdir('tools')
subdir('tests')
