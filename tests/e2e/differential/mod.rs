//! The same Envoy with and without Tenure: clients get the same responses, and the origin sees the same
//! routes and endpoints, in every way of answering and in every chain. `docs/filters.md` lists the cells
//! of [`is_impossible`], where Tenure does without the cache.

mod cell;
mod chains;
mod site;
mod ways;

use std::cell::RefCell;

use self::cell::{Cell, Client};
use self::chains::Chain::{self, *};
use self::chains::Filter::*;
use self::site::{Page, Site};
use self::ways::Way;
use crate::harness::*;

/// `has_had_hit` tells whether the route has had a hit before.
fn is_impossible(way: Way, chain: Chain, client: Client, has_had_hit: bool) -> bool {
    let chain = match chain {
        AfterUnmarked(filter) => After(filter),
        chain => chain,
    };
    let is_browser = client == Client::Browser;
    let has_token = is_browser && matches!(chain, Before(Jwt) | After(Jwt));
    let shows_in_direct_reply = matches!(
        chain,
        Before(Cors | Compressor | Decompressor | HeaderMutation | Insert | Mask)
            | ReplyFormat
            | ReplyMapper
            | SharedRouteHeader
    );
    let is_out_of_a_calls_reach = matches!(chain, Subset | OriginalDestination | After(Jwt | Rbac));
    let is_recoded =
        matches!(chain, After(Decompressor | Insert)) || (is_browser && chain == After(Compressor));
    let edits_bodies = matches!(chain, Before(Insert | Mask) | After(Insert | Mask));
    let is_compressed_by_origin = chain == Before(Decompressor);
    match way {
        Way::Miss | Way::Hit | Way::LargeHit | Way::EmptyHit | Way::Collapsed => false,
        Way::StaleIfError => false,
        Way::ValidationWithRanges => is_compressed_by_origin,
        Way::ErrorHit => matches!(
            chain,
            Before(ErrorText | ErrorPage) | After(ErrorText | ErrorPage)
        ),
        Way::Validation | Way::StaleIfEmptyError => {
            shows_in_direct_reply || (is_out_of_a_calls_reach && (has_token || !has_had_hit))
        }
        Way::StaleWhileRevalidate => is_out_of_a_calls_reach,
        Way::Refresh => chain == OriginalDestination || (has_token && chain == Before(Jwt)),
        Way::Head => is_recoded,
        Way::Range => is_recoded || is_compressed_by_origin,
        Way::RangesAlone => {
            let may_be_coded = is_compressed_by_origin || chain == After(Compressor);
            is_recoded || may_be_coded || edits_bodies || !has_had_hit
        }
        Way::Lease => has_token,
        Way::Peer => {
            !has_had_hit || edits_bodies || has_token || matches!(chain, After(Jwt | Rbac))
        }
    }
}

struct Proxies {
    plain: Proxy,
    cache: Proxy,
    refreshing: Proxy,
    leasing: Proxy,
    node: Proxy,
    _owner: Proxy,
    _sidecar: Sidecar,
}

impl Proxies {
    fn start(chain: Chain, site: &Site, prefixes: &[String]) -> Self {
        let sidecar = Sidecar::start(json!({"leases": {"volume": "3s"}}));
        let setup = chain.setup(site, None, prefixes).cluster(sidecar.addr());
        let service = format!("service-{}", site.main.addr().port());
        let origin_role = json!({"name": service, "role": "origin", "sidecar": sidecar.setting()});
        let leasing = setup
            .clone()
            .settings(json!({"consistency": "invalidate", "sidecar": sidecar.setting()}))
            .filter_after(Setup::tenure_filter(&origin_role))
            .start();
        sidecar.wait_for_caches(1);

        // A tier in which the other node owns every object.
        let in_tier = json!({"sidecar": sidecar.setting(), "tier": {"cluster": service}});
        let port = Port::reserve();
        let to_owner = json!({
            "match": {"prefix": "/", "headers": [{"name": "tenure-to", "string_match": {"exact": service}}]},
            "route": {"cluster": cluster_name(port.addr())},
        });
        let endpoints =
            json!([{"lb_endpoints": [{"endpoint": {"address": address(port.addr())}}]}]);
        let ring = format!("ring-{service}");
        let node = chain
            .setup(site, Some(to_owner), prefixes)
            .cluster(sidecar.addr())
            .cluster(port.addr())
            .raw_cluster(json!({"name": ring, "load_assignment": {"cluster_name": ring, "endpoints": endpoints}}))
            .edit_manager(|manager| manager["route_config"]["request_headers_to_remove"] = json!(["tenure-to"]))
            .settings(in_tier);
        let owner = node.clone().start_on(port);
        Self {
            plain: setup.clone().uncached().start(),
            cache: setup.clone().start(),
            refreshing: setup.refreshing().start(),
            node: node.start(),
            leasing,
            _owner: owner,
            _sidecar: sidecar,
        }
    }

    fn cache_for(&self, way: Way) -> &Proxy {
        match way {
            Way::Refresh => &self.refreshing,
            Way::Lease => &self.leasing,
            Way::Peer => &self.node,
            _ => &self.cache,
        }
    }
}

fn check(chain: Chain) {
    let site = Site::start(chain.quirk());
    let prefixes = Way::ALL.map(|way| format!("/{way:?}/"));
    let proxies = Proxies::start(chain, &site, &prefixes);
    let differences = RefCell::default();
    for (way, prefix) in Way::ALL.into_iter().zip(&prefixes) {
        let cell = |client, name: &str| Cell {
            chain,
            client,
            site: &site,
            cache: proxies.cache_for(way),
            plain: &proxies.plain,
            prefix,
            id: format!("{way:?}-{client:?}-{name}"),
            asked: 0.into(),
            statuses: RefCell::default(),
            differences: &differences,
        };
        for has_had_hit in [false, true] {
            for client in [Client::Bare, Client::Browser] {
                if has_had_hit {
                    ways::hits(&cell(client, "first"), Page::with("public, max-age=3600"));
                }
                let cell = cell(client, if has_had_hit { "later" } else { "cold" });
                let is_used = way.run(&cell);
                if !is_used && !is_impossible(way, chain, client, has_had_hit) {
                    let statuses = cell.statuses.take().join("\n");
                    cell.note(format!("the cache was not used:\n{statuses}"));
                }
                ask_as_others(&cell);
            }
        }
    }
    let differences = differences.take();
    assert!(differences.is_empty(), "{}", differences.join("\n\n"));
}

/// What one kind of client has left in the cache must not show to another kind, or to one that is refused.
fn ask_as_others(cell: &Cell) {
    cell.change(|page| page.outage = None);
    cell.compare(cell.request("GET", Client::Bare));
    cell.compare(cell.request("GET", Client::Browser));
    if matches!(cell.chain, Before(filter) if filter.judges_access()) {
        let request = cell.request("GET", Client::Bare).header("x-deny", "1");
        let refused = cell.compare(request.header("authorization", "Bearer a.b.c"));
        assert!(
            matches!(refused.response.status, 401 | 403 | 429),
            "{:?}",
            refused.response
        );
    }
}

macro_rules! chains {
    ($($name:ident: $chain:expr,)*) => {$(
        #[test]
        fn $name() {
            check($chain);
        }
    )*};
}

chains! {
    plain: Plain,
    cors_before: Before(Cors),
    cors_after: After(Cors),
    compressor_before: Before(Compressor),
    compressor_after: After(Compressor),
    decompressor_before: Before(Decompressor),
    decompressor_after: After(Decompressor),
    header_mutation_before: Before(HeaderMutation),
    header_mutation_after: After(HeaderMutation),
    inserting_lua_before: Before(Insert),
    inserting_lua_after: After(Insert),
    masking_lua_before: Before(Mask),
    masking_lua_after: After(Mask),
    jwt_authn_before: Before(Jwt),
    jwt_authn_after: After(Jwt),
    ext_authz_before: Before(ExtAuthz),
    ext_authz_after: After(ExtAuthz),
    rbac_before: Before(Rbac),
    rbac_after: After(Rbac),
    local_rate_limit_before: Before(RateLimit),
    local_rate_limit_after: After(RateLimit),
    bandwidth_limit_before: Before(Throttle),
    bandwidth_limit_after: After(Throttle),
    unmarked_compressor: AfterUnmarked(Compressor),
    unmarked_inserting_lua: AfterUnmarked(Insert),
    custom_text_before: Before(ErrorText),
    custom_text_after: After(ErrorText),
    custom_page_before: Before(ErrorPage),
    custom_page_after: After(ErrorPage),
    local_reply_format: ReplyFormat,
    local_reply_mapper: ReplyMapper,
    fixed_route_headers: FixedRouteHeaders,
    shared_route_header: SharedRouteHeader,
    route_headers_per_request: RouteHeadersPerRequest,
    rewrites: Rewrites,
    retries: Retries,
    internal_redirects: InternalRedirects,
    weighted_clusters: Weighted,
    subsets: Subset,
    original_destination: OriginalDestination,
}
