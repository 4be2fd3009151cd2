//! Why a response was not stored or not reused.

use super::Headers;

macro_rules! reasons {
    ($($variant:ident $token:literal $meaning:literal,)*) => {
        /// Each reason appears as the `detail` of Cache-Status and as a counter.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Reason {
            $(#[doc = $meaning] $variant,)*
        }

        impl Reason {
            pub const ALL: &[Reason] = &[$(Reason::$variant,)*];

            pub fn token(self) -> &'static str {
                match self { $(Reason::$variant => $token,)* }
            }

            /// One sentence for an operator, with the setting that changes the outcome if any does.
            pub fn meaning(self) -> &'static str {
                match self { $(Reason::$variant => $meaning,)* }
            }
        }
    };
}

reasons! {
    // The request passes through.
    Method "method" "Only GET and HEAD are answered from the cache.",
    Upgrade "upgrade" "WebSockets and other upgraded connections pass through.",
    Grpc "grpc" "gRPC passes through.",
    RequestBody "request-body" "A GET or HEAD with a body passes through, since the body is not in the key.",
    Precondition "precondition" "If-Match and If-Unmodified-Since are for the origin to judge.",
    Rule "rule" "An entry of `rules` with `bypass` matches the request.",
    Uri "uri" "The host or path is missing or not UTF-8, or the key would be over 8 KiB.",
    AmbiguousPath "ambiguous-path" "The path has dot segments, so `rules` and the origin could read it differently.",
    NoRoute "no-route" "Envoy has no upstream cluster for the request.",
    Chain "chain" "Envoy's other filters or `local_reply_config` would make the cache's answer differ from the origin's.",
    OwnField "own-field" "The request has a field that only Tenure may send, and is refused.",
    Busy "busy" "This worker holds as much as it may for requests under way, so this one neither waits nor validates.",
    InvalidSettings "invalid-settings" "The filter refused its settings or found no token, and `on_invalid_settings` lets requests pass; Envoy's log has the cause.",
    FailedWorker "failed-worker" "The filter has failed on another of Envoy's workers, where writes would pass unseen; a change of settings starts it again.",

    // The response is not stored, or not reused.
    RequestNoStore "request-no-store" "The request says no-store.",
    NoStore "no-store" "The response says no-store.",
    Private "private" "The response says private.",
    Authorization "authorization" "The request has Authorization, and the origin does not mark the response as shareable; a rule's `credentials` can partition or ignore it.",
    Credentials "credentials" "A header or an authentication filter names the user, and the origin does not mark the response as shareable; a rule's `credentials` can partition or ignore that.",
    Cookie "cookie" "The request has cookies, and the origin stated no lifetime; a rule's `key.cookies` names the cookies that matter.",
    SetCookie "set-cookie" "The response sets a cookie; `set_cookie` can strip or store it.",
    VaryStar "vary-star" "The response has Vary: *, which matches no later request.",
    VaryRewritten "vary-rewritten" "The response varies on a header that the route or a later filter sets; set it in a filter before Tenure instead.",
    Destination "destination" "Metadata chose the endpoint, so the response may belong to that endpoint alone.",
    Rerouted "rerouted" "Envoy chooses another route or subset for some of this route's requests after Tenure has seen them.",
    Write "write" "The origin role takes the request for a write, since it matches a rule with `revokes`.",
    Status "status" "The status is not cacheable without a stated lifetime; a rule's `error_ttl` caches errors.",
    Partial "partial" "The response is part of an object.",
    Head "head" "The response to HEAD has no body to store.",
    EventStream "event-stream" "Event streams pass through.",
    NoLifetime "no-lifetime" "The response has neither a lifetime nor a validator; a rule's `default_ttl` gives it a lifetime.",
    TooLarge "too-large" "The body is larger than `max_object_size` or `capacity` allows.",
    HeadersTooLarge "headers-too-large" "The response has over 64 KiB of headers, over 32 Vary fields or over 128 tags.",
    CaptureLimit "capture-limit" "This worker is already capturing as many bytes as it may.",
    Incomplete "incomplete" "The body ended early.",
    Trailers "trailers" "The response has trailers, which a hit could not carry.",
    NotAdmitted "not-admitted" "The policy values the object below those it would evict; a larger `capacity` makes room.",
    Purged "purged" "The object was purged or written to while it was being fetched.",
    Superseded "superseded" "A fetch that began later had already stored its response, or a 304 has shown that the stored one must be fetched anew.",
    Contention "contention" "Other workers kept changing the same part of the store.",

    // A stored response needs the origin's word first.
    Expired "expired" "The stored response is past its lifetime.",
    NoCache "no-cache" "The stored response says no-cache, so each use is validated.",
    SoftPurged "soft-purged" "A soft purge marked the stored response as stale.",
    Unleased "unleased" "The stored response has no lease that holds, and `consistency` reuses none without one.",
    Unverified "unverified" "An earlier release or other settings stored the response, so it may have been fetched for someone else.",
    PartitionExpired "partition-expired" "This user's copy is older than its rule's `partition_ttl`.",
    Doubted "doubted" "An abandoned or unseen write, or more purges than could be listed, may have covered the stored response.",
    ClientReload "client-reload" "The request's no-cache, max-age or min-fresh asks for a newer response; `ignore_client_no_cache` overrides that.",
    OnlyIfCached "only-if-cached" "The request says only-if-cached, and nothing usable is stored.",

    // The body comes from elsewhere than the origin or memory.
    Duplicate "duplicate" "The mirror's digest named bytes that were held already, so they were not downloaded.",
    Disk "disk" "The body is on the sidecar's disk, or on its way there.",
    Neighbour "neighbour" "Another cluster of the tier had the response.",
    Peer "peer" "The request went to the node of the tier that owns the object.",
    StatedOnly "stated-only" "Tells another node of the tier that its copy may last only as long as the origin stated.",

    // A response is served whatever its age.
    Leased "leased" "A lease vouches that the stored response has not changed, until a write or for at most a rule's `max_lease`.",
    StaleWhileRevalidate "stale-while-revalidate" "A stale response was served while a fresh one is fetched.",
    StaleIfError "stale-if-error" "A stale response was served because the origin failed.",
    MaxStale "max-stale" "A stale response was served because the request's max-stale accepts it.",
}

impl Reason {
    /// Authorization, the commonest credential, has a reason of its own.
    pub(crate) fn for_request(self, request: &Headers) -> Self {
        match self {
            Self::Credentials if request.contains("authorization") => Self::Authorization,
            other => other,
        }
    }

    pub fn from_token(token: &str) -> Option<Self> {
        Self::ALL
            .iter()
            .copied()
            .find(|reason| reason.token() == token)
    }
}
