# `make help` lists the targets. Each one fetches what it needs into .tools/.

# `wasm-dev` builds in a fraction of the time and runs slower.
WASM_PROFILE ?= wasm
# Leaves out an entry point that the filter has no use for: see src/host/wasm/abi.rs.
WASM_LINK = -C link-arg=--wrap=proxy_on_done
CARGO_TARGET_DIR ?= target
PREFIX ?= /usr/local
# Real request traces for some tests and benchmarks: see docs/benchmarks.md.
export TRACES ?= $(abspath ../shared/traces)

# The start of a recipe line that runs the built filter in real Envoy.
WITH_ENVOY = ENVOY=$$(.ci/envoy $(ENVOY_VERSION)) && export ENVOY TENURE_WASM="$(CURDIR)/dist/tenure.wasm" &&

# Adds the programs that some tests run beside Envoy.
WITH_TOOLS = .ci/with redis-server prometheus chromium --

# $(call publish,FILE,NAME) replaces dist/NAME in one step, since something may be reading it.
publish = mkdir -p dist && cp "$(1)" dist/.$(2).$$$$ && mv dist/.$(2).$$$$ dist/$(2)

.PHONY: build wasm run run-tier test e2e lint dist install clean help

build: wasm ## Build dist/tenure.wasm and dist/tenure
	cargo build --locked --release
	@$(call publish,$(CARGO_TARGET_DIR)/release/tenure,tenure)

wasm: ## Build only the filter (WASM_PROFILE=wasm-dev is quicker)
	.ci/wasm-cargo rustc --locked --lib --crate-type cdylib --profile $(WASM_PROFILE) -- $(WASM_LINK)
	@$(call publish,$(CARGO_TARGET_DIR)/wasm32-unknown-unknown/$(WASM_PROFILE)/tenure.wasm,tenure.wasm)

run: wasm ## Start a local cache, in front of an example site or ORIGIN=http://host:port
	cargo build --locked
	@$(WITH_ENVOY) exec "$(CARGO_TARGET_DIR)/debug/tenure" up $${ORIGIN:+--origin "$$ORIGIN"} $(ARGS)

run-tier: ## Start the two regions of envoy/tier/topology.yaml, in front of an example site or ORIGIN
	@$(MAKE) --no-print-directory run ARGS="--topology envoy/tier/topology.yaml --workers 1 $(ARGS)"

test: wasm ## Run the unit, property and real-Envoy tests
	$(WITH_ENVOY) $(WITH_TOOLS) cargo test --locked

e2e: wasm ## Run the real-Envoy tests (ONLY=name for some, ENVOY_VERSION=1.36.2 for another Envoy)
	$(WITH_ENVOY) $(WITH_TOOLS) cargo test --locked --test e2e -- $(ONLY)

lint: ## Check formatting, and run Clippy and the script linters
	cargo fmt --check
	rustfmt --check --edition 2024 src/cache/sources/*.rs # A macro declares these.
	cargo clippy --locked --all-targets -- -D warnings
	.ci/wasm-cargo clippy --locked --lib --example probe -- -D warnings
	.ci/lint

dist: build ## Write a release archive, the filter's OCI image and their checksums to dist/
	SOURCE_DATE_EPOCH=$${SOURCE_DATE_EPOCH:-$$(git log -1 --format=%ct 2>/dev/null)} python3 .ci/package.py

install: build ## Install the command, the filter and shell completions under PREFIX
	.ci/install "$(DESTDIR)$(PREFIX)"

clean: ## Remove what was built; fetched tools stay
	rm -rf dist "$(CARGO_TARGET_DIR)"

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / { printf "  %-18s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

include $(wildcard tests/*/*.mk)
