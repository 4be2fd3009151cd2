.PHONY: bench bench-rivals bench-memory bench-hit-ratio bench-simulator bench-consistency bench-leases bench-disk bench-tier

BENCH = $(WITH_ENVOY) export TENURE="$(CURDIR)/dist/tenure" PYTHONDONTWRITEBYTECODE=1 &&
# $(call measure,NAME) runs the ignored end-to-end tests of that name, with the release build of the sidecar.
measure = $(BENCH) .ci/with redis-server -- cargo test --locked --test e2e -- --ignored --nocapture --test-threads 1 $(1)

bench: build ## Requests per CPU second beside Envoy's native caches (ARGS="1k --first", ARGS=--help)
	.ci/wasm-cargo rustc --locked --example probe --profile wasm -- $(WASM_LINK)
	$(BENCH) PROBE_WASM="$(abspath $(CARGO_TARGET_DIR))/wasm32-unknown-unknown/wasm/examples/probe.wasm" \
		.ci/with wrk -- python3 tests/bench/cpu.py $(ARGS)

bench-rivals: wasm ## Hits per CPU second and p99 latency beside Varnish and nginx
	$(BENCH) .ci/with wrk varnish nginx -- python3 tests/bench/rivals.py

bench-memory: wasm ## Envoy's memory under 20 times the capacity, a million URLs and a thousand changes of settings
	$(BENCH) python3 tests/bench/memory.py $(ARGS)
	$(call measure,retention::)

bench-hit-ratio: build ## Real traces through Tenure, Varnish and nginx (ARGS=--latency)
	$(BENCH) .ci/with varnish nginx faketime -- python3 tests/bench/hit_ratio.py $(ARGS)

bench-simulator: build ## The simulator's speed and memory
	$(BENCH) python3 tests/bench/simulator.py

bench-consistency: build ## Simulated messages under each kind of consistency
	tests/bench/consistency

bench-leases: build ## What a confirmed write adds, and the authority's memory
	$(call measure,leases:: authority_load::)

bench-disk: build ## A 2 GiB object from the sidecar's disk
	$(BENCH) .ci/with nginx -- python3 tests/bench/disk.py

bench-tier: build ## A real trace through independent proxies, regions and topics
	$(call measure,tier::)
