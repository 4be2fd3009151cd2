.PHONY: conformance

conformance: wasm ## Run the HTTP cache test suite against real Envoy (SUITE=DIR for a checkout of its current edition too)
	$(WITH_ENVOY) $(if $(SUITE),SUITE="$(abspath $(SUITE))") cargo test --locked --test e2e -- --nocapture conformance::
