.PHONY: test-release

test-release: dist ## Check that the archive, an installed copy and the OCI image each cache without the checkout
	$(WITH_ENVOY) .ci/with skopeo -- tests/release/check
