.PHONY: bench bench-memory

bench: wasm ## Requests per CPU second beside Envoy's native caches (ARGS="1k --first", ARGS=--help)
	$(WITH_ENVOY) .ci/with wrk -- python3 tests/bench/cpu.py $(ARGS)

bench-memory: wasm ## Envoy's memory under 20 times the capacity and a million URLs
	$(WITH_ENVOY) python3 tests/bench/memory.py $(ARGS)
