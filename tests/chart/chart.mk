.PHONY: test-chart

test-chart: ## The Helm chart, in a real Kubernetes API server (CRDS=DIR has Istio's and Envoy Gateway's definitions)
	cargo test --locked --test e2e --no-run
	tests/chart/run "$(CRDS)"
