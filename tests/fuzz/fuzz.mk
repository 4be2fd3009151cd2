.PHONY: fuzz soak soak-schedules soak-history soak-limits

SECONDS ?= 300
TARGETS ?= dates directives cookies metadata ranges leases records checksums xmlrpc logs redis

fuzz: ## Fuzz each parser for five minutes (SECONDS=10 TARGETS="dates logs")
	tests/fuzz/run $(SECONDS) $(TARGETS)

soak: wasm ## Ten million mixed requests under purges, reloads, disconnects and kills (REQUESTS=100000)
	$(WITH_ENVOY) REQUESTS=$${REQUESTS:-10000000} cargo test --locked --release --test e2e -- --nocapture soak::

soak-schedules: ## The lease promise in 10,000 simulated schedules of faults
	cargo test --locked --lib -- --ignored --nocapture faults::

soak-history: wasm ## The lease promise over 100,000 real reads: plain, on Redis, through a failover and through a tier
	$(WITH_ENVOY) READS=100000 .ci/with redis-server -- cargo test --locked --test e2e -- --nocapture --test-threads 1 \
		no_read_is_stale replicas_on_redis sentinel_failover the_lease_promise

soak-limits: wasm ## The limits that take minutes to reach: every wait, and the length of the log in Redis
	$(WITH_ENVOY) .ci/with redis-server -- cargo test --locked --test e2e -- --ignored --test-threads 4 limits::
