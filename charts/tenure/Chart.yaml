apiVersion: v2
name: tenure
description: An HTTP cache for Istio and Envoy Gateway, and its sidecar
version: 0.1.0
appVersion: 0.1.0
