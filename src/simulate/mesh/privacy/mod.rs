//! Several users read through the whole cache, under random settings and response directives, and each
//! response is checked against a model of who may see what.

mod model;
mod site;
mod stack;

use std::collections::BTreeSet;

use self::model::{Credential, Findings, PAGES, Policy, Visit, World};
use self::stack::Stack;
use crate::random::Random;
use crate::time::SECOND;

const STEPS: usize = 300;

/// Without `has_privacy_step`, the cache takes every request for an anonymous one, and the model does not.
fn run(seed: u64, has_privacy_step: bool, findings: &mut Findings) {
    let mut random = Random::new(seed);
    let mut world = World::new(&mut random);
    let mut stack = Stack::new(&world.policy.settings(has_privacy_step), seed);
    let mut visits = Vec::new();
    for _ in 0..STEPS {
        match random.below(100) {
            0 => {
                world.policy = Policy::new(&mut random);
                stack.reconfigure(&world.policy.settings(has_privacy_step));
            }
            1..3 => stack.write(random.below(PAGES) as usize),
            3..20 => stack.pass_time(random.below(3 * SECOND), &world),
            _ => {
                let visit = Visit::new(&mut random, stack.now());
                stack.read(visits.len(), &visit);
                visits.push(visit);
            }
        }
        // Leaving some messages under way makes requests wait for each other.
        stack.deliver(random.below(8), &world);
        for (number, response) in stack.take_responses() {
            world.check(&visits[number], &response, stack.now(), seed, findings);
        }
    }
}

#[test]
fn no_response_reaches_anyone_whom_the_model_denies_it() {
    let mut findings = Findings::default();
    (0..600).for_each(|seed| run(seed, true, &mut findings));
    let Findings { leaks, .. } = &findings;
    assert!(
        leaks.is_empty(),
        "{} leaks, such as {:#?}",
        leaks.len(),
        &leaks[..leaks.len().min(3)]
    );
    let grounds = [
        "fresh",
        "leased",
        "max-stale",
        "stale-if-error",
        "stale-while-revalidate",
    ];
    assert!(
        grounds
            .iter()
            .all(|&ground| findings.grounds.contains(ground))
            && findings.own_copies > 1000
            && findings.shared_copies > 1000,
        "too little was put to the test: {findings:?}"
    );
}

#[test]
fn without_the_privacy_step_every_kind_of_credential_leaks() {
    let mut findings = Findings::default();
    (0..20).for_each(|seed| run(seed, false, &mut findings));
    assert_eq!(findings.leaked, BTreeSet::from(Credential::ALL));
}
