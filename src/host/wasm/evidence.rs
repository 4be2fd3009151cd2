//! What each route's responses have shown of the filter chain, which a wasm filter cannot read.
//!
//! A wasm filter cannot give a body to a response that has none. It can send a local reply instead,
//! but that skips the earlier filters, passes `local_reply_config`, and gets the route's fields again.
//! So it does that only on routes where none of this would show.

use std::hash::BuildHasher;

use rustc_hash::{FxBuildHasher, FxHashMap};
use serde::{Deserialize, Serialize};

use super::restore::{self, is_listed};
use crate::http::Headers;
use crate::proxy::{Evidence, Route, Shortcut};
use crate::store::{Place, SharedData, Version};
use crate::time::{DAY, MINUTE, Millis, SECOND};

const RECORD: &str = "chain";
/// Written after [`RECORD`], which is too large to read for each question.
const STAMP: Place = Place::Record("chain-stamp");
/// Beyond this many, the route that was inspected longest ago is forgotten.
const MAX_ROUTES: usize = 1024;
const MAX_ROUTE_FIELDS: usize = 32;
/// How long a fault counts after it was last seen.
const MEMORY: Millis = DAY;
/// How often a worker inspects a route's responses when it has no other cause.
const SAMPLING: Millis = 10 * SECOND;
/// Filters and routes change without notice, so evidence of this age is good for only so many replacements.
const TRUSTED_AGE: Millis = MINUTE;
const TRUSTED_USES: u32 = 16;

pub type RouteId = u32;

pub fn id_of(route: &Route) -> RouteId {
    FxBuildHasher.hash_one((&route.name, &route.cluster)) as u32
}

/// What speaks against a shortcut.
#[derive(Clone, Copy, PartialEq)]
pub enum Fault {
    /// An earlier filter changes responses.
    ChangesResponses,
    /// A filter on either side changes bodies, other than by compressing them.
    EditsBodies,
    /// `local_reply_config` or a later filter changes local replies.
    ChangesReplies,
    /// Bodies do not pass this filter, so that no hit can have one: local replies are left with none, or
    /// an earlier filter lets a head go on while a later one still has the body.
    LosesBodies,
    /// A request took another route after the cache had edited it.
    EditReroutes,
}

const FAULTS: usize = Fault::EditReroutes as usize + 1;

/// A Bloom filter of what earlier filters may act on: the names of request fields, and content types.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Features([u64; 16]);

impl Features {
    pub fn of(request: &Headers, response: &Headers) -> Self {
        let mut features = Self::of_type(response);
        for (name, value) in request.iter() {
            match name {
                // These ask for another answer from the cache, or are the cache's own.
                [b':', ..] | [b'i', b'f', b'-', ..] | b"cache-control" | b"pragma" | b"range" => {}
                _ if name.starts_with(b"tenure-") => {}
                b"accept-encoding" if value != b"identity" => features.insert(b"coded"),
                _ => features.insert(name),
            }
        }
        features
    }

    pub fn of_type(response: &Headers) -> Self {
        let content_type = response.get("content-type").unwrap_or_default();
        let mut features = Self::default();
        let essence = content_type.split(|&byte| byte == b';').next();
        features.insert(essence.unwrap_or_default());
        features
    }

    fn insert(&mut self, feature: &[u8]) {
        let hash = (FxBuildHasher.hash_one(feature) as u32).wrapping_mul(0x9E37_79B9);
        for bit in [hash >> 22, hash >> 12 & 1023] {
            if let Some(word) = self.0.get_mut(bit as usize / 64) {
                *word |= 1 << (bit % 64);
            }
        }
    }

    fn union(mut self, other: &Self) -> Self {
        self.0.iter_mut().zip(other.0).for_each(|(a, b)| *a |= b);
        self
    }

    fn covers(&self, other: &Self) -> bool {
        self.union(other) == *self
    }
}

/// What one stream has shown.
#[derive(Default)]
pub struct Findings {
    pub faults: Vec<Fault>,
    /// Those of a whole response with a body that has left for the client.
    pub features: Option<Features>,
    /// The type of a response that has shown whether an earlier filter holds its head.
    pub traced: Features,
    /// A local reply with the status 200 has come back.
    pub saw_reply: bool,
    /// What the route added to that.
    pub route_fields: Headers,
    /// An edited request has kept its route, with whether it named a user.
    pub kept_route: Option<bool>,
}

/// Times are on the monotonic clock.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Known {
    /// Until when each [`Fault`] counts.
    faults: [Millis; FAULTS],
    features: Features,
    traced: Features,
    /// When a whole response last showed its features.
    inspected: Option<Millis>,
    saw_reply: bool,
    /// The fields that the route adds, each with its number of lines.
    route_fields: Vec<(String, usize)>,
    /// For requests that name no user, and for those that do.
    keeps_route: [bool; 2],
}

impl Known {
    fn has(&self, fault: Fault, now: Millis) -> bool {
        self.faults.get(fault as usize) > Some(&now)
    }

    fn has_traced(&self, response: &Headers) -> bool {
        self.traced.covers(&Features::of_type(response))
    }

    /// Times move only in large steps, so that most findings change nothing and cost no write.
    fn absorb(&mut self, findings: &Findings, now: Millis) {
        let mut faults = findings.faults.clone();
        for name in restore::names(&findings.route_fields) {
            let lines = findings.route_fields.lines(name).count();
            self.route_fields.retain(|(known, _)| known != name);
            if self.route_fields.len() < MAX_ROUTE_FIELDS {
                self.route_fields.push((name.to_owned(), lines));
            } else {
                faults.push(Fault::ChangesReplies);
            }
        }
        self.route_fields.sort_unstable();
        for fault in faults {
            if let Some(until) = self.faults.get_mut(fault as usize)
                && *until < now + MEMORY / 2
            {
                *until = now + MEMORY;
            }
        }
        if let Some(features) = &findings.features {
            self.features = self.features.union(features);
            if self.inspected.is_none_or(|at| now > at + TRUSTED_AGE / 2) {
                self.inspected = Some(now);
            }
        }
        self.traced = self.traced.union(&findings.traced);
        self.saw_reply |= findings.saw_reply;
        match findings.kept_route {
            Some(true) => self.keeps_route = [true, true],
            Some(false) => self.keeps_route[0] = true,
            None => {}
        }
    }

    /// Whether leaving out the fields that the route adds again gives the stored head back.
    fn can_omit_route_fields(&self, response: &Headers, added: Option<&[String]>) -> bool {
        self.route_fields.iter().all(|(name, lines)| {
            let stored = response.lines(name).count();
            let is_routes = added.is_none_or(|added| is_listed(name.as_bytes(), added));
            stored == 0 || (stored == *lines && is_routes)
        })
    }
}

/// What only this worker knows of a route.
#[derive(Default)]
struct Local {
    next_inspection: Millis,
    /// Replacements made since `inspected`.
    uses: u32,
    inspected: Option<Millis>,
}

/// One worker's copy of the record that all share.
#[derive(Default)]
pub struct Chain {
    known: FxHashMap<RouteId, Known>,
    local: FxHashMap<RouteId, Local>,
    stamp: Option<Version>,
    /// Which faults any route has had, which spares a hit the search for its own.
    faults: [bool; FAULTS],
}

impl Chain {
    pub fn reload(&mut self, data: &impl SharedData) {
        let stamp = Some(data.read(STAMP).1);
        if std::mem::replace(&mut self.stamp, stamp) == stamp {
            return;
        }
        let record: Vec<(RouteId, Known)> = data.record(RECORD).unwrap_or_default();
        self.known = record.into_iter().collect();
        self.local.retain(|route, _| self.known.contains_key(route));
        let has_had = |at: usize| {
            self.known
                .values()
                .any(|known| known.faults.get(at) > Some(&0))
        };
        self.faults = std::array::from_fn(has_had);
    }

    pub fn learn(
        &mut self,
        data: &impl SharedData,
        route: RouteId,
        findings: &Findings,
        now: Millis,
    ) {
        let known = self.known.get(&route).cloned().unwrap_or_default();
        let mut after = known.clone();
        after.absorb(findings, now);
        if after != known {
            let _learnt_again_next_time = data.update_record(RECORD, Vec::new, |record| {
                let at = record.iter().position(|&(id, _)| id == route);
                let mut known: Known = at.map(|at| record.remove(at).1).unwrap_or_default();
                known.absorb(findings, now);
                record.push((route, known));
                record.drain(..record.len().saturating_sub(MAX_ROUTES));
            });
            data.write(STAMP, &[], None);
            self.reload(data);
        }
        if findings.features.is_some() && self.known.contains_key(&route) {
            self.local.entry(route).or_default().next_inspection = now + SAMPLING;
        }
    }

    pub fn has(&self, route: RouteId, fault: Fault, now: Millis) -> bool {
        let known = self.known.get(&route);
        known.is_some_and(|known| known.has(fault, now))
    }

    pub fn has_anywhere(&self, fault: Fault) -> bool {
        self.faults.get(fault as usize) == Some(&true)
    }

    pub fn has_traced(&self, route: RouteId, response: &Headers) -> bool {
        let known = self.known.get(&route);
        known.is_some_and(|known| known.has_traced(response))
    }

    pub fn is_route_field(&self, route: RouteId, name: &[u8]) -> bool {
        let fields = self.known.get(&route).map(|known| &known.route_fields);
        fields.is_some_and(|fields| fields.iter().any(|(own, _)| own.as_bytes() == name))
    }

    /// Whether a response with these features could show anything new.
    pub fn is_due(&self, route: RouteId, features: &Features, now: Millis) -> bool {
        let (Some(known), Some(local)) = (self.known.get(&route), self.local.get(&route)) else {
            return true;
        };
        now >= local.next_inspection || !known.features.covers(features)
    }

    /// Whether a local reply could show what no other response can.
    pub fn wants_reply(&self, route: RouteId, names_user: impl FnOnce() -> bool) -> bool {
        self.known.get(&route).is_none_or(|known| {
            let [_, keeps_users_route] = known.keeps_route;
            let is_settled = keeps_users_route || known.has(Fault::EditReroutes, 0);
            !known.saw_reply || (!is_settled && names_user())
        })
    }

    pub fn evidence(&mut self, route: RouteId, shortcut: Shortcut, now: Millis) -> Evidence {
        let Some(known) = self.known.get(&route) else {
            return Evidence::Lacking;
        };
        let local = self.local.entry(route).or_default();
        let has = |fault| known.has(fault, now);
        let (is_against, is_for) = match shortcut {
            Shortcut::Answer => (has(Fault::LosesBodies), true),
            Shortcut::EditRequest { names_user } => {
                let [for_anyone, for_users] = known.keeps_route;
                let is_for = if names_user { for_users } else { for_anyone };
                (has(Fault::EditReroutes), is_for)
            }
            Shortcut::Reroute => (false, false),
            Shortcut::Call => (false, true),
            Shortcut::TrustBody => (has(Fault::EditsBodies), known.inspected.is_some()),
            Shortcut::Relay => (has(Fault::EditsBodies), known.traced != Features::default()),
            Shortcut::Replace {
                request,
                response,
                added_by_proxy,
                may_be_guarded,
            } => {
                if std::mem::replace(&mut local.inspected, known.inspected) != known.inspected {
                    local.uses = 0;
                }
                let is_old = known.inspected.is_none_or(|at| now > at + TRUSTED_AGE);
                let is_against = has(Fault::ChangesResponses)
                    || has(Fault::ChangesReplies)
                    || !known.can_omit_route_fields(response, added_by_proxy);
                // Envoy gives a local reply a type if it has none.
                let is_for = known.saw_reply
                    && !may_be_guarded
                    && response.contains("content-type")
                    && known.has_traced(response)
                    && known.features.covers(&Features::of(request, response))
                    && !(is_old && local.uses >= TRUSTED_USES);
                (is_against, is_for)
            }
        };
        if is_against {
            Evidence::Against
        } else if is_for {
            Evidence::For
        } else {
            local.next_inspection = 0;
            Evidence::Lacking
        }
    }

    /// Counts a local reply that has been sent in place of a response.
    pub fn count_replacement(&mut self, route: RouteId) {
        if let Some(local) = self.local.get_mut(&route) {
            local.uses = local.uses.saturating_add(1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Memory;

    fn page() -> Headers {
        Headers::from([("content-type", "text/html")])
    }

    fn clean() -> Findings {
        Findings {
            features: Some(Features::of(&Headers::new(), &page())),
            traced: Features::of_type(&page()),
            saw_reply: true,
            ..Findings::default()
        }
    }

    fn for_replacing(chain: &mut Chain, route: RouteId, now: Millis) -> Evidence {
        let replace = Shortcut::Replace {
            request: &Headers::new(),
            response: &page(),
            added_by_proxy: None,
            may_be_guarded: false,
        };
        chain.evidence(route, replace, now)
    }

    #[test]
    fn the_evidence_of_1024_routes_is_shared() {
        for (routes, expected) in [(1024, Evidence::For), (1025, Evidence::Lacking)] {
            let (data, mut one, mut other) =
                (Memory::default(), Chain::default(), Chain::default());
            (0..routes).for_each(|route| one.learn(&data, route, &clean(), 1));
            other.reload(&data);
            assert_eq!(for_replacing(&mut other, 0, 1), expected);
        }
    }

    #[test]
    fn a_route_may_add_32_fields() {
        for (count, expected) in [(32, Evidence::For), (33, Evidence::Against)] {
            let mut chain = Chain::default();
            let findings = Findings {
                route_fields: (0..count).map(|n| (format!("x-{n}"), "1")).collect(),
                ..clean()
            };
            chain.learn(&Memory::default(), 0, &findings, 1);
            assert_eq!(for_replacing(&mut chain, 0, 1), expected);
        }
    }

    #[test]
    fn old_evidence_is_good_for_16_replacements_and_a_fault_for_a_day() {
        let (data, mut chain) = (Memory::default(), Chain::default());
        chain.learn(&data, 0, &clean(), 1);
        for _ in 0..16 {
            assert_eq!(for_replacing(&mut chain, 0, DAY), Evidence::For);
            chain.count_replacement(0);
        }
        assert_eq!(for_replacing(&mut chain, 0, MINUTE), Evidence::For);
        assert_eq!(for_replacing(&mut chain, 0, DAY), Evidence::Lacking);

        let changed = Findings {
            faults: vec![Fault::ChangesResponses],
            ..clean()
        };
        chain.learn(&data, 0, &changed, DAY);
        chain.learn(&data, 0, &clean(), DAY + 1);
        assert_eq!(for_replacing(&mut chain, 0, 2 * DAY - 1), Evidence::Against);
        assert_eq!(for_replacing(&mut chain, 0, 2 * DAY), Evidence::For);
    }
}
