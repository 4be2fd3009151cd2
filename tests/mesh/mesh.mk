.PHONY: test-mesh

test-mesh: ## examples/ under real Istio, Envoy Gateway and func-e (MESH_BIN=DIR has their programs, ONLY=istio)
	@tests/mesh/programs "$(MESH_BIN)"
	@$(MAKE) --no-print-directory dist
	cargo test --locked --test e2e --no-run
	$(WITH_ENVOY) MESH_BIN="$$(realpath "$(MESH_BIN)")" tests/mesh/isolated \
		cargo test --locked --offline --test e2e -- --ignored --test-threads 1 --nocapture mesh::$(ONLY)
