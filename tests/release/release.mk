.PHONY: test-release test-upgrade

test-release: dist ## Check that the archive, an installed copy and the OCI image each cache without the checkout
	$(WITH_ENVOY) .ci/with skopeo -- tests/release/check

test-upgrade: wasm ## Check that the filter and the sidecar take over from earlier ones (FROM=COMMIT)
	$(WITH_ENVOY) earlier=$$(tests/release/earlier $(FROM)) && \
		EARLIER_WASM="$$earlier/tenure.wasm" EARLIER_TENURE="$$earlier/tenure" .ci/with redis-server -- cargo test --locked --test e2e -- upgrade::
