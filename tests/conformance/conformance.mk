.PHONY: conformance

conformance: wasm ## Run the http-cache-tests suite against real Envoy (also part of `make test`)
	$(WITH_ENVOY) cargo test --locked --test e2e -- --nocapture conformance::
