//! The authority's bounds. Its safety is tested with the caches, in `simulate::mesh`.

use super::*;
use crate::consistency::{Concern, Counters, Revocation};
use crate::http::{Purge, Scope};

const LATER: Millis = 10 * SECOND;

/// An authority that has had the service's first write, which every cache hears of.
fn acquainted() -> Authority {
    let mut authority = Authority::new(Limits::default(), 0, 0);
    authority.introduced.put(service_id("shop"), ());
    authority
}

fn ask(cache: u64, url: &str, terms: Terms) -> Ask {
    Ask {
        id: Id(0),
        cache: Id(cache),
        url: url.into(),
        key: String::new(),
        terms,
    }
}

fn lease(
    authority: &mut Authority,
    cache: u64,
    target: &str,
    now: Millis,
) -> Result<Promise, Refusal> {
    authority.register(&ask(cache, target, Terms::ALWAYS), "shop", target, now)
}

fn write(authority: &mut Authority, target: &str, now: Millis) -> Barrier {
    authority.revoke(
        &Revocation {
            service: "shop".into(),
            targets: vec![target.into()],
            ..Revocation::default()
        },
        now,
    )
}

/// Acknowledges `last`, and takes the next delivery.
fn poll(authority: &mut Authority, cache: u64, last: Option<&Delivery>, now: Millis) -> Delivery {
    let (epoch, cursor) = (
        last.map(|last| last.epoch),
        last.map_or(0, |last| last.cursor),
    );
    let poll = Poll {
        cache: Id(cache),
        name: String::new(),
        epoch,
        cursor,
        wait_ms: 0,
        counters: Counters::default(),
    };
    authority.receive(&poll, now).unwrap();
    authority.answer(Id(cache), now, now).unwrap()
}

#[test]
fn past_each_bound_leases_are_declined_until_some_end() {
    let mut authority = Authority::new(
        Limits {
            quota: 2,
            max_leases: 3,
            max_caches: 2,
            ..Limits::default()
        },
        0,
        0,
    );
    let asks = [
        (1, "/a"),
        (1, "/b"),
        (1, "/c"),
        (1, "/a"),
        (2, "/a"),
        (2, "/b"),
        (3, "/a"),
    ];
    let refusals = asks.map(|(cache, target)| lease(&mut authority, cache, target, 0).err());
    assert_eq!(
        refusals,
        [
            None,
            None,
            Some(Refusal::Quota),
            None,
            None,
            Some(Refusal::Full),
            Some(Refusal::Full)
        ]
    );
    authority.sweep(2 * HOUR);
    assert_eq!((authority.census(), authority.load), (Census::default(), 0));
    assert!(lease(&mut authority, 3, "/a", 2 * HOUR).is_ok());
}

#[test]
fn a_write_waits_for_each_holder_to_acknowledge_or_lapse_and_so_does_the_next() {
    let mut authority = acquainted();
    let first = [1, 2, 3].map(|cache| poll(&mut authority, cache, None, LATER));
    [1, 2]
        .into_iter()
        .for_each(|cache| _ = lease(&mut authority, cache, "/a", LATER).unwrap());
    let mut barriers = [
        write(&mut authority, "/a", LATER),
        write(&mut authority, "/a?again", LATER),
    ];
    let notice = poll(&mut authority, 1, Some(&first[0]), LATER);
    assert_eq!(notice.notices, [Arc::new(Notice::Revoke("/a".into()))]);
    poll(&mut authority, 1, Some(&notice), LATER);
    for barrier in &mut barriers {
        let until = LATER + Limits::default().volume;
        assert_eq!(
            authority.progress(barrier, until - 1),
            Progress::Waiting {
                cache: Some(Id(2)),
                until
            }
        );
        assert_eq!(
            authority.progress(barrier, until),
            Progress::Settled(Report {
                confirmed: 1,
                lapsed: 1
            })
        );
    }
}

#[test]
fn a_new_authority_confirms_nothing_for_a_volume_lease() {
    let mut authority = acquainted();
    let mut barrier = write(&mut authority, "/a", 0);
    assert!(matches!(
        authority.progress(&mut barrier, Limits::default().volume),
        Progress::Waiting { cache: None, .. }
    ));
    assert_eq!(
        authority.progress(&mut barrier, LATER),
        Progress::Settled(Report::default())
    );
}

#[test]
fn a_lease_lasts_until_the_expected_update_and_is_declined_if_that_precedes_the_next_read() {
    let mut authority = acquainted();
    (1..=5).for_each(|minute| drop(write(&mut authority, "/a", minute * MINUTE)));
    let mut register = |gap| {
        authority.register(
            &ask(1, "/a", Terms::IfStableFor(gap)),
            "shop",
            "/a",
            5 * MINUTE,
        )
    };
    assert_eq!(register(SECOND).unwrap().length, MINUTE);
    assert_eq!(register(2 * MINUTE), Err(Refusal::Volatile));
}

#[test]
fn a_cache_that_falls_far_behind_is_told_to_validate_what_it_missed() {
    let host = |n: usize| Concern::Host(n.to_string());
    let service = Concern::Service(service_id("shop"));
    for (hosts, expected) in [
        (2, vec![service, host(0), host(1)]),
        (512, vec![Concern::All]),
    ] {
        let mut authority = acquainted();
        let first = poll(&mut authority, 1, None, 0);
        lease(&mut authority, 1, "/a", 0).unwrap();
        write(&mut authority, "/a", 0);
        let purge = |n: usize| Purge::hard(Scope::Host((n % hosts).to_string()));
        (1..1024).for_each(|n| drop(authority.purge(purge(n))));
        assert_eq!(poll(&mut authority, 1, Some(&first), 0).notices.len(), 256);
        authority.purge(purge(0));
        let notices = poll(&mut authority, 1, Some(&first), 0).notices;
        assert_eq!(notices, [Arc::new(Notice::Validate(expected))]);
    }
}

fn revoke_all(authority: &mut Authority, now: Millis) -> Barrier {
    let revocation = Revocation {
        service: "shop".into(),
        everything: true,
        ..Revocation::default()
    };
    authority.revoke(&revocation, now)
}

fn whole_service() -> Vec<Arc<Notice>> {
    vec![Arc::new(Notice::Validate(vec![Concern::Service(
        service_id("shop"),
    )]))]
}

#[test]
fn a_service_is_revoked_with_one_notice_to_each_holder_however_many_leases_it_has() {
    let mut authority = acquainted();
    let first = [1, 2].map(|cache| poll(&mut authority, cache, None, LATER));
    (0..5000).for_each(|n| _ = lease(&mut authority, 1, &format!("/{n}"), LATER).unwrap());
    authority
        .register(&ask(2, "/a", Terms::ALWAYS), "other", "/a", LATER)
        .unwrap();
    let barriers = [
        revoke_all(&mut authority, LATER),
        revoke_all(&mut authority, LATER),
        write(&mut authority, "/1", LATER),
    ];
    for mut barrier in barriers {
        let progress = authority.progress(&mut barrier, LATER);
        assert!(matches!(
            progress,
            Progress::Waiting {
                cache: Some(Id(1)),
                ..
            }
        ));
    }
    assert_eq!(
        poll(&mut authority, 1, Some(&first[0]), LATER).notices,
        whole_service()
    );
    assert_eq!(poll(&mut authority, 2, Some(&first[1]), LATER).notices, []);
    (0..6).for_each(|_| authority.sweep(LATER));
    assert_eq!(authority.census().leases, 1);
}

#[test]
fn a_pattern_looks_at_10_000_leases_and_beyond_them_revokes_the_service() {
    for (count, expected) in [
        (10_000, vec![Arc::new(Notice::Revoke("/a/7/b".into()))]),
        (10_001, whole_service()),
    ] {
        let mut authority = acquainted();
        let first = poll(&mut authority, 1, None, 0);
        let others = (1..count).map(|n| format!("/a/{n}"));
        for target in others.chain(["/a/7/b".into(), "/c/7/b".into()]) {
            lease(&mut authority, 1, &target, 0).unwrap();
        }
        let revocation = Revocation {
            service: "shop".into(),
            patterns: vec!["/a/*/b".into()],
            ..Revocation::default()
        };
        authority.revoke(&revocation, 0);
        assert_eq!(poll(&mut authority, 1, Some(&first), 0).notices, expected);
    }
}

#[test]
fn a_service_that_is_written_more_often_than_an_object_is_read_declines_it() {
    let mut authority = acquainted();
    (1..=5).for_each(|second| drop(revoke_all(&mut authority, second * SECOND)));
    let refusals = [SECOND / 2, 2 * SECOND].map(|gap| {
        let ask = ask(1, "/a", Terms::IfStableFor(gap));
        authority.register(&ask, "shop", "/a", 5 * SECOND).err()
    });
    assert_eq!(refusals, [None, Some(Refusal::Volatile)]);
}

#[test]
fn the_update_times_of_100_000_resources_are_remembered() {
    let mut authority = acquainted();
    let is_volatile = |authority: &mut Authority| {
        let ask = ask(1, "/a", Terms::IfStableFor(2 * SECOND));
        authority.register(&ask, "shop", "/a", SECOND) == Err(Refusal::Volatile)
    };
    write(&mut authority, "/a", 0);
    write(&mut authority, "/a", SECOND);
    (1..100_000).for_each(|n| drop(write(&mut authority, &format!("/{n}"), SECOND)));
    assert!(is_volatile(&mut authority));
    write(&mut authority, "/last", SECOND);
    assert!(!is_volatile(&mut authority));
}

#[test]
fn a_services_first_write_waits_for_every_cache_and_later_ones_only_for_holders() {
    let mut authority = Authority::new(Limits::default(), 0, 0);
    let first = poll(&mut authority, 1, None, LATER);
    let mut barrier = write(&mut authority, "/a", LATER);
    assert!(matches!(
        authority.progress(&mut barrier, LATER),
        Progress::Waiting { .. }
    ));
    let news = poll(&mut authority, 1, Some(&first), LATER);
    let newcomer = Concern::Newcomer(service_id("shop"));
    assert_eq!(news.notices, [Arc::new(Notice::Validate(vec![newcomer]))]);
    poll(&mut authority, 1, Some(&news), LATER);
    let mut barrier = write(&mut authority, "/a", LATER);
    assert_eq!(
        authority.progress(&mut barrier, LATER),
        Progress::Settled(Report::default())
    );
}

#[test]
fn leases_of_a_forgotten_epoch_are_void_and_count_for_nothing_in_the_next() {
    let mut authority = Authority::new(Limits::default(), u64::MAX, 0);
    let old: Vec<_> = (0..3 * MIN_SWEEP)
        .map(|n| lease(&mut authority, 1, &format!("/{n:04}"), 0).unwrap())
        .collect();
    // One sweep forgets the cache, but reaches only a part of its leases.
    let now = 2 * FORGET_AFTER;
    authority.sweep(now);
    assert_eq!(authority.census().leases, 2 * MIN_SWEEP as u64);

    lease(&mut authority, 1, "/new", now).unwrap();
    let again = lease(&mut authority, 1, "/3000", now).unwrap();
    assert!(again.epoch != old[3000].epoch && again.serial != old[3000].serial);
    (0..3).for_each(|_| authority.sweep(now));
    assert_eq!(authority.census().leases, 2);
    assert_eq!(authority.caches(now)[0].leases, 2);
}
