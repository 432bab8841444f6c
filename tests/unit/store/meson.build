store_fixture = static_library('store_fixture', 'audit.c', 'fixture.c', 'simulation.c',
  dependencies: [store, criterion],
)

test('store', executable('test_store',
  'test_balance.c', 'test_busy_workers.c', 'test_commands.c', 'test_config.c', 'test_expiry.c',
  'test_hit_density.c', 'test_index.c', 'test_large.c', 'test_layout.c', 'test_lru.c', 'test_model.c',
  'test_prefix_flush.c', 'test_region.c', 'test_revise.c', 'test_waiting.c',
  link_with: store_fixture,
  dependencies: [store, criterion],
), timeout: 120)

store_race = executable('store_race', 'race.c', 'audit.c', dependencies: store)
foreach scenario : ['pressure', 'operator', 'large_items', 'growth', 'shared_growth']
  test('store_race_' + scenario, store_race, args: scenario, suite: 'threads', timeout: 120)
endforeach
