//! The filters, routes and clusters that Tenure is put among.

use super::site::{Quirk, Site};
use crate::harness::filters::{self, add, http_filter};
use crate::harness::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Filter {
    Cors,
    Compressor,
    Decompressor,
    HeaderMutation,
    /// Lua that makes bodies longer.
    Insert,
    /// Lua that changes bodies and nothing else, not even their length.
    Mask,
    Jwt,
    ExtAuthz,
    Rbac,
    RateLimit,
    /// It lets a head go on, and delays the body.
    Throttle,
    /// `custom_response` with a body of its own.
    ErrorText,
    /// `custom_response` that redirects to a page.
    ErrorPage,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Chain {
    Plain,
    Before(Filter),
    After(Filter),
    /// The same with `suppress_envoy_headers`, so that nothing shows where the origin's fields end.
    AfterUnmarked(Filter),
    ReplyFormat,
    ReplyMapper,
    FixedRouteHeaders,
    /// The route adds to a field that the origin sends too.
    SharedRouteHeader,
    RouteHeadersPerRequest,
    Rewrites,
    Retries,
    InternalRedirects,
    Weighted,
    Subset,
    OriginalDestination,
}

impl Filter {
    pub fn judges_access(self) -> bool {
        matches!(
            self,
            Self::Jwt | Self::ExtAuthz | Self::Rbac | Self::RateLimit
        )
    }

    fn config(self, site: &Site, is_before: bool) -> Value {
        let denied = json!({"name": "x-deny", "present_match": true});
        match self {
            Self::Cors => filters::cors(),
            Self::Compressor => filters::compressor(),
            Self::Decompressor => {
                let gzip = json!({"name": "gzip", "typed_config": {
                    "@type": "type.googleapis.com/envoy.extensions.compression.gzip.decompressor.v3.Gzip"}});
                http_filter(
                    "decompressor.v3.Decompressor",
                    json!({"decompressor_library": gzip}),
                )
            }
            Self::HeaderMutation => {
                let mut mutations = vec![
                    json!({"append": add("x-mutated", "once", "APPEND_IF_EXISTS_OR_ADD")}),
                    json!({"append": add("x-both", "filter", "APPEND_IF_EXISTS_OR_ADD")}),
                    json!({"remove": "x-secret"}),
                ];
                // What a later filter adds is stored, so only an earlier one can differ for each request.
                let echo = add("x-echo", "%REQ(x-trace)%", "OVERWRITE_IF_EXISTS_OR_ADD");
                mutations.extend(is_before.then(|| json!({"append": echo})));
                let config = json!({"mutations": {"response_mutations": mutations}});
                http_filter("header_mutation.v3.HeaderMutation", config)
            }
            Self::Insert => filters::body_edit("</body>", "<script/></body>"),
            Self::Mask => filters::body_edit("pin=(%d)(%d)(%d)(%d)", "pin=%2%3%4%1"),
            Self::Jwt => filters::jwt(json!({
                "payload_in_metadata": "claims",
                "claim_to_headers": [{"header_name": "x-user", "claim_name": "sub"}],
            })),
            Self::ExtAuthz => {
                let cluster = cluster_name(site.guard.addr());
                let config = json!({
                    "http_service": {"server_uri": {"uri": "http://guard", "cluster": cluster, "timeout": "30s"}},
                    "allowed_headers": {"patterns": [{"exact": "x-deny"}]},
                });
                http_filter("ext_authz.v3.ExtAuthz", config)
            }
            Self::Rbac => {
                let policy =
                    json!({"permissions": [{"header": denied}], "principals": [{"any": true}]});
                let rules = json!({"action": "DENY", "policies": {"denied": policy}});
                http_filter("rbac.v3.RBAC", json!({"rules": rules}))
            }
            Self::RateLimit => {
                let bucket = |tokens: u32| json!({"max_tokens": tokens, "fill_interval": "3600s"});
                let always = json!({"default_value": {"numerator": 100}, "runtime_key": "limited"});
                let config = json!({
                    "stat_prefix": "limit",
                    "token_bucket": bucket(1_000_000),
                    "filter_enabled": always,
                    "filter_enforced": always,
                    "rate_limits": [{"actions": [{"header_value_match": {"descriptor_value": "denied", "headers": [denied]}}]}],
                    "descriptors": [{"entries": [{"key": "header_match", "value": "denied"}], "token_bucket": bucket(0)}],
                });
                http_filter("local_ratelimit.v3.LocalRateLimit", config)
            }
            Self::Throttle => filters::throttle(),
            Self::ErrorText => filters::custom_text(404, "our own words"),
            Self::ErrorPage => filters::custom_redirect(404, "/error.html"),
        }
    }
}

impl Chain {
    pub fn quirk(self) -> Quirk {
        match self {
            Self::Before(Filter::Decompressor) | Self::After(Filter::Decompressor) => {
                Quirk::Compresses
            }
            Self::InternalRedirects => Quirk::Redirects,
            Self::Retries => Quirk::Flaky,
            _ => Quirk::None,
        }
    }

    /// With `first` ahead of a named route for each of `prefixes`, so that Tenure meets each route knowing nothing.
    pub fn setup(self, site: &Site, first: Option<Value>, prefixes: &[String]) -> Setup {
        let setup = Setup::new(site.main.addr())
            .cluster(site.other.addr())
            .cluster(site.guard.addr())
            .buffer_limit(1 << 20);
        let routes = prefixes.iter().map(|prefix| self.route(site, prefix));
        let setup = first.into_iter().chain(routes).fold(setup, Setup::route);
        let reply_config = |config: Value| {
            move |manager: &mut Value| manager["local_reply_config"] = config.clone()
        };
        match self {
            Self::Before(filter) => setup.filter_before(filter.config(site, true)),
            Self::After(filter) => setup.filter_after(filter.config(site, false)),
            Self::AfterUnmarked(filter) => {
                let setup = setup.filter_after(filter.config(site, false));
                setup.edit_manager(|manager| {
                    let router = manager["http_filters"].as_array_mut().unwrap().last_mut().unwrap();
                    router["typed_config"]["suppress_envoy_headers"] = true.into();
                })
            }
            Self::ReplyFormat => {
                let format = json!({"code": "%RESPONSE_CODE%", "error": "%LOCAL_REPLY_BODY%"});
                setup.edit_manager(reply_config(json!({"body_format": {"json_format": format}})))
            }
            Self::ReplyMapper => {
                let any = json!({"comparison": {"op": "GE", "value": {"default_value": 200, "runtime_key": "any"}}});
                let mapper = json!({
                    "filter": {"status_code_filter": any},
                    "status_code": 500,
                    "body": {"inline_string": "gateway error"},
                    "headers_to_add": [add("x-mapped", "1", "APPEND_IF_EXISTS_OR_ADD")],
                });
                setup.edit_manager(reply_config(json!({"mappers": [mapper]})))
            }
            Self::Retries => setup.edit_manager(|manager| {
                manager["route_config"]["virtual_hosts"][0]["include_request_attempt_count"] = true.into()
            }),
            Self::Subset => setup.edit_cluster(|cluster| {
                let endpoint = |origin: &Origin, track: &str| {
                    json!({"endpoint": {"address": address(origin.addr())}, "metadata": label(track)})
                };
                cluster["load_assignment"]["endpoints"][0]["lb_endpoints"] =
                    json!([endpoint(&site.other, "other"), endpoint(&site.main, "main")]);
                cluster["lb_subset_config"] =
                    json!({"subset_selectors": [{"keys": ["track"]}], "fallback_policy": "ANY_ENDPOINT"});
            }),
            Self::OriginalDestination => {
                let address = json!({"text_format_source": {"inline_string": site.main.addr()}});
                let state = json!({"object_key": "envoy.network.transport_socket.original_dst_address", "format_string": address});
                let filter = json!({"name": "destination", "typed_config": {
                    "@type": "type.googleapis.com/envoy.extensions.filters.network.set_filter_state.v3.Config",
                    "on_new_connection": [state],
                }});
                setup.network_filter(filter).edit_cluster(|cluster| {
                    cluster.as_object_mut().unwrap().remove("load_assignment");
                    cluster["type"] = "ORIGINAL_DST".into();
                    cluster["lb_policy"] = "CLUSTER_PROVIDED".into();
                })
            }
            _ => setup,
        }
    }

    fn route(self, site: &Site, prefix: &str) -> Value {
        let mut route = json!({
            "name": prefix,
            "match": {"prefix": prefix},
            "route": {"cluster": cluster_name(site.main.addr()), "timeout": "0s"},
        });
        match self {
            Self::Before(Filter::Cors) | Self::After(Filter::Cors) => {
                route["typed_per_filter_config"] = filters::cors_policy("https://app.test");
            }
            Self::FixedRouteHeaders => {
                route["request_headers_to_add"] = json!([add("x-route", prefix, "ADD_IF_ABSENT")]);
                route["response_headers_to_remove"] = json!(["x-secret"]);
                route["response_headers_to_add"] = json!([
                    add("x-added", "route", "APPEND_IF_EXISTS_OR_ADD"),
                    add("x-both", "route", "OVERWRITE_IF_EXISTS_OR_ADD"),
                ]);
            }
            Self::SharedRouteHeader => {
                route["response_headers_to_add"] =
                    json!([add("x-both", "route", "APPEND_IF_EXISTS_OR_ADD")]);
            }
            Self::RouteHeadersPerRequest => {
                route["response_headers_to_add"] = json!([
                    add("x-trace", "%REQ(x-trace)%", "APPEND_IF_EXISTS_OR_ADD"),
                    add("x-short", "n=%REQ(x-number)%", "OVERWRITE_IF_EXISTS_OR_ADD"),
                ]);
            }
            Self::Rewrites => {
                route["route"]["prefix_rewrite"] = format!("/inner{prefix}").into();
                route["route"]["host_rewrite_literal"] = "inner.test".into();
            }
            Self::Retries => {
                let back_off = json!({"base_interval": "0.001s"});
                route["route"]["retry_policy"] =
                    json!({"retry_on": "5xx", "retry_back_off": back_off});
            }
            Self::InternalRedirects => route["route"]["internal_redirect_policy"] = json!({}),
            Self::Weighted => {
                let clusters = [&site.main, &site.other]
                    .map(|origin| json!({"name": cluster_name(origin.addr()), "weight": 1}));
                route["route"] =
                    json!({"weighted_clusters": {"clusters": clusters, "header_name": "x-roll"}});
            }
            Self::Subset => route["route"]["metadata_match"] = label("main"),
            _ => {}
        }
        route
    }
}

fn label(track: &str) -> Value {
    json!({"filter_metadata": {"envoy.lb": {"track": track}}})
}
