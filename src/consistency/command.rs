//! Everything that changes an authority, as data. Replicas that apply the same commands at the same
//! times agree on all of its state.

use serde::{Deserialize, Serialize};

use super::{Ask, Authority, Barrier, Delivery, Id, Poll, Promise, Refusal, Revocation, Version};
use crate::http::Purge;
use crate::time::Millis;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Command {
    Register {
        ask: Ask,
        service: String,
        target: String,
    },
    Revoke(Revocation),
    Purge(Purge),
    Update {
        cache: Id,
        service: String,
        target: String,
        serial: u64,
        version: Version,
    },
    Receive(Poll),
    Answer {
        cache: Id,
        received: Millis,
    },
    Sweep,
}

#[derive(Debug)]
pub enum Effect {
    Registered(Result<Promise, Refusal>),
    /// Something that is in force only once this is passed.
    Pending(Barrier),
    /// Until when the poll may wait for news.
    Received(Result<Millis, Refusal>),
    Answered(Result<Delivery, Refusal>),
    Done,
}

impl Command {
    pub fn apply(self, authority: &mut Authority, now: Millis) -> Effect {
        match self {
            Self::Register {
                ask,
                service,
                target,
            } => Effect::Registered(authority.register(&ask, &service, &target, now)),
            Self::Revoke(revocation) => Effect::Pending(authority.revoke(&revocation, now)),
            Self::Purge(purge) => Effect::Pending(authority.purge(purge)),
            Self::Receive(poll) => Effect::Received(authority.receive(&poll, now)),
            Self::Answer { cache, received } => {
                Effect::Answered(authority.answer(cache, received, now))
            }
            Self::Update {
                cache,
                service,
                target,
                serial,
                version,
            } => {
                authority.update(cache, &service, &target, serial, version);
                Effect::Done
            }
            Self::Sweep => {
                authority.sweep(now);
                Effect::Done
            }
        }
    }
}
