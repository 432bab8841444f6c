# The headers in this folder are the interface. Each subfolder uses only those listed after it.
store_dependencies = [base, estimate, threads, urcu, cc.find_library('urcu-common'), cc.find_library('m'), xxhash]
store_library = static_library('store',
  'api/build.c', 'api/census.c', 'api/offload.c',
  'api/read.c', 'api/restore.c', 'api/revise.c', 'api/stats.c',
  'api/store.c', 'api/worker.c', 'api/write.c',
  'eviction/balance.c', 'eviction/chores.c', 'eviction/crawler.c', 'eviction/drain.c',
  'eviction/evict.c', 'eviction/hit_density.c', 'eviction/prefix_sweep.c', 'eviction/room.c',
  'shard/chain.c', 'shard/entry.c', 'shard/item.c', 'shard/lru.c', 'shard/retire.c', 'shard/slab.c',
  'index/growth.c', 'index/index.c', 'index/prefix_flush.c',
  'memory/classes.c', 'memory/grace.c', 'memory/pool.c', 'memory/region.c',
  dependencies: store_dependencies,
)
store = declare_dependency(link_with: store_library, dependencies: store_dependencies)
