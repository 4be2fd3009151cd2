//! The authority's bounds. Its safety is tested with the caches, in `simulate::mesh`.

use super::*;
use crate::consistency::Counters;
use crate::http::Scope;

const LATER: Millis = 10 * SECOND;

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
    let mut authority = Authority::new(Limits::default(), 0, 0);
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
    let mut authority = Authority::new(Limits::default(), 0, 0);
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
    let mut authority = Authority::new(Limits::default(), 0, 0);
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
fn a_cache_that_falls_far_behind_is_told_to_drop_everything() {
    let mut authority = Authority::new(Limits::default(), 0, 0);
    let first = poll(&mut authority, 1, None, 0);
    (0..1024).for_each(|n| drop(authority.purge(Purge::hard(Scope::Host(n.to_string())))));
    assert_eq!(poll(&mut authority, 1, Some(&first), 0).notices.len(), 256);
    authority.purge(Purge::hard(Scope::Host("last".into())));
    assert_eq!(
        poll(&mut authority, 1, Some(&first), 0).notices,
        [Arc::new(Notice::everything())]
    );
}

#[test]
fn the_update_times_of_100_000_resources_are_remembered() {
    let mut authority = Authority::new(Limits::default(), 0, 0);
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
