.PHONY: test-release test-upgrade

test-release: dist ## Check that the archive, an installed copy and the OCI image each cache without the checkout
	$(WITH_ENVOY) .ci/with skopeo -- tests/release/check

test-upgrade: wasm ## Check that the filter takes over the store of an earlier one (FROM=COMMIT)
	$(WITH_ENVOY) EARLIER_WASM=$$(tests/release/earlier-wasm $(FROM)) && export EARLIER_WASM && \
		cargo test --locked --test e2e -- upgrade::
