//! Each way in which Tenure can answer. Its story compares every response, and says whether the cache was used.

use super::cell::{Cell, Client};
use super::site::{Page, Quirk};
use crate::harness::*;

const FRESH: &str = "public, max-age=3600";
const REFRESHING: &str = "public, max-age=100, stale-while-revalidate=3600";
/// Two for each worker.
const ROUNDS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Way {
    Miss,
    Hit,
    LargeHit,
    EmptyHit,
    ErrorHit,
    Validation,
    ValidationWithRanges,
    StaleWhileRevalidate,
    /// The same with `refresh.cluster`.
    Refresh,
    StaleIfError,
    StaleIfEmptyError,
    Range,
    RangesAlone,
    Head,
    Collapsed,
    Lease,
    Peer,
}

impl Way {
    pub const ALL: [Self; 17] = [
        Self::Miss,
        Self::Hit,
        Self::LargeHit,
        Self::EmptyHit,
        Self::ErrorHit,
        Self::Validation,
        Self::ValidationWithRanges,
        Self::StaleWhileRevalidate,
        Self::Refresh,
        Self::StaleIfError,
        Self::StaleIfEmptyError,
        Self::Range,
        Self::RangesAlone,
        Self::Head,
        Self::Collapsed,
        Self::Lease,
        Self::Peer,
    ];

    pub fn run(self, cell: &Cell) -> bool {
        let fresh = Page::with(FRESH);
        match self {
            Self::Miss => miss(cell),
            Self::Hit => hits(cell, fresh),
            Self::LargeHit => hits(
                cell,
                Page {
                    size: 300_000,
                    ..fresh
                },
            ),
            Self::EmptyHit => hits(cell, Page { size: 0, ..fresh }),
            Self::ErrorHit => hits(
                cell,
                Page {
                    status: 404,
                    ..fresh
                },
            ),
            Self::Validation => validation(cell, false),
            Self::ValidationWithRanges => validation(cell, true),
            Self::StaleWhileRevalidate => refresh(cell, false),
            Self::Refresh => refresh(cell, true),
            Self::StaleIfError => outage(cell, "down"),
            Self::StaleIfEmptyError => outage(cell, ""),
            Self::Range => after_a_miss(cell, || part(cell)),
            Self::RangesAlone => ranges_alone(cell),
            Self::Head => after_a_miss(cell, || cell.request("HEAD", cell.client)),
            Self::Collapsed => collapsed(cell),
            Self::Lease => lease(cell),
            Self::Peer => peer(cell),
        }
    }
}

fn part(cell: &Cell) -> Request {
    cell.get().header("range", "bytes=20-99")
}

/// Whether it holds each time. Every round is run either way.
fn always(round: impl FnMut() -> bool) -> bool {
    std::iter::repeat_with(round)
        .take(ROUNDS)
        .filter(|&holds| holds)
        .count()
        == ROUNDS
}

fn miss(cell: &Cell) -> bool {
    cell.publish(Page::with(FRESH));
    let response = cell.compare(cell.get()).response;
    response.cache_status("stored").is_some()
}

pub fn hits(cell: &Cell, page: Page) -> bool {
    cell.publish(page);
    cell.compare(cell.get());
    always(|| {
        let outcome = cell.compare(cell.get());
        outcome.response.hit() && outcome.visits.is_empty()
    })
}

fn after_a_miss(cell: &Cell, request: impl Fn() -> Request) -> bool {
    cell.publish(Page {
        offers_ranges: true,
        ..Page::with(FRESH)
    });
    cell.compare(cell.get());
    always(|| cell.compare(request()).response.hit())
}

fn ranges_alone(cell: &Cell) -> bool {
    cell.publish(Page {
        offers_ranges: true,
        ..Page::with(FRESH)
    });
    cell.compare(part(cell));
    cell.compare(part(cell));
    always(|| cell.compare(part(cell)).response.hit())
}

fn validation(cell: &Cell, offers_ranges: bool) -> bool {
    cell.publish(Page {
        offers_ranges,
        ..Page::with("public, no-cache")
    });
    let mut is_used = true;
    for version in [1, 2] {
        cell.change(|page| page.version = version);
        cell.compare(cell.get());
        is_used &= always(|| {
            let visits = cell.compare(cell.get()).visits;
            matches!(&visits[..], [visit] if !visit.got_whole_body && (visit.is_conditional || offers_ranges))
        });
    }
    is_used
}

/// No client is to wait for an unchanged page, and with `refresh.cluster` none for a changed one.
fn refresh(cell: &Cell, has_cluster: bool) -> bool {
    cell.publish(Page {
        is_stale: true,
        ..Page::with(REFRESHING)
    });
    cell.compare(cell.get());
    let (mut waits, mut waits_for_change) = (0, 0);
    let until_fresh = |waits: &mut u32, version| {
        let request = cell.get();
        let old = cell.expect(&request);
        cell.change(|page| (page.version, page.is_stale) = (version, false));
        let new = cell.expect(&request);
        eventually("the page is fresh", || {
            let response = cell
                .compare_with(cell.cache.send(request.clone()), &[&old, &new])
                .response;
            *waits += u32::from(!response.hit());
            response.hit() && response.cache_status("detail").is_none()
        });
        cell.compare(cell.get());
    };
    until_fresh(&mut waits, 1);
    cell.change(|page| (page.version, page.is_stale) = (2, true));
    cell.compare(cell.get().header("cache-control", "no-cache"));
    until_fresh(&mut waits_for_change, 3);
    waits == 0 && waits_for_change <= u32::from(!has_cluster)
}

fn outage(cell: &Cell, error: &'static str) -> bool {
    cell.publish(Page {
        is_stale: true,
        ..Page::with("public, max-age=100, stale-if-error=3600")
    });
    cell.compare(cell.get());
    always(|| {
        let request = cell.get();
        cell.change(|page| page.outage = None);
        let old = cell.expect(&request);
        cell.change(|page| page.outage = Some(error));
        let failed = cell.expect(&request);
        let outcome = cell.compare_with(cell.cache.send(request), &[&failed, &old]);
        outcome.response.status == 200
    })
}

fn collapsed(cell: &Cell) -> bool {
    cell.publish(Page::with(FRESH));
    let requests = Vec::from_iter((0..=ROUNDS).map(|_| cell.get()));
    let expected = Vec::from_iter(requests.iter().map(|request| cell.expect(request)));
    let gate = Gate::new();
    cell.change(|page| page.gate = Some(gate.clone()));
    let mut connections = cell.cache.start_all([requests[0].clone()]);
    eventually("the first has reached the origin", || {
        cell.site.has_visits(&cell.id)
    });
    connections.extend(cell.cache.start_all(requests[1..].to_vec()));
    gate.open();
    let answers = connections.iter_mut().zip(&expected);
    let outcomes =
        answers.map(|(connection, expected)| cell.compare_with(connection.finish(), &[expected]));
    outcomes.map(|outcome| outcome.visits.len()).sum::<usize>() == 1
}

fn lease(cell: &Cell) -> bool {
    cell.publish(Page::with("public, no-cache"));
    // A confirmed write has just renewed the volume lease, so the reads that follow have all of it.
    confirm_write(cell);
    let is_leased = || {
        let response = cell.compare(cell.get()).response;
        response.cache_status("detail").as_deref() == Some("leased")
    };
    let mut is_used = true;
    for _ in 0..2 {
        cell.compare(cell.get());
        // A read goes on without its lease if the sidecar is slow, and one with a token never has one.
        if !cell.get().headers.has("authorization") {
            eventually("the page is leased", is_leased);
        }
        is_used &= always(is_leased);
        confirm_write(cell);
    }
    is_used
}

fn confirm_write(cell: &Cell) {
    let mut write = cell.request("PUT", Client::Bare).body("");
    if cell.chain.quirk() == Quirk::Redirects {
        write.target = format!("{}moved/{}", cell.prefix, cell.id);
    }
    cell.cache
        .send(write)
        .has_header("cache-invalidation", "confirmed");
}

/// A node fetches for itself until a hit has shown that the chain leaves bodies alone.
fn peer(cell: &Cell) -> bool {
    cell.publish(Page::with("public, max-age=0"));
    cell.compare(cell.get());
    cell.change(|page| page.cache_control = FRESH);
    cell.compare(cell.get());
    always(|| {
        let outcome = cell.compare(cell.get());
        outcome.response.cache_status("detail").as_deref() == Some("peer")
            && outcome.visits.is_empty()
    })
}
