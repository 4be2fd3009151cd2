.PHONY: test-apps

test-apps: build ## WordPress, Django REST framework and json-server behind the cache (ARGS=wordpress, ARGS=--help)
	$(WITH_ENVOY) TENURE="$(CURDIR)/dist/tenure" tests/apps/run $(ARGS)
