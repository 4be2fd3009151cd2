//! Who fetches an object, and who waits for that fetch.

use super::page::{Mark, MarkKind, Page};
use super::{Address, Notes, SharedData, Store, Ticket};
use crate::time::{MINUTE, Millis};

/// How long it is remembered that a URL's responses could not be stored.
const PASS_TIME: Millis = 2 * MINUTE;

/// The queue on which a worker is woken.
pub type Queue = u32;

/// The right to fetch an object while others wait.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Claim(Mark);

/// What a request that needs a fetch is to do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Turn {
    Lead(Claim),
    /// Wait: the worker's queue will be told when the fetch ends.
    Wait,
    /// Fetch without waiting, since responses could not be stored until lately.
    Pass {
        until: Millis,
    },
    /// Fetch without waiting, since no claim could be recorded.
    Alone,
    /// The object has changed since the lookup.
    LookAgain,
}

impl<D: SharedData, N: Notes> Store<D, N> {
    /// `class` separates requests whose responses may be unfit to store when others' are not.
    /// A claim or a wait made now lapses at `until`. The ticket must have been issued just now.
    pub fn take_turn(
        &mut self,
        ticket: &Ticket,
        class: u32,
        queue: Queue,
        now: Millis,
        until: Millis,
    ) -> Turn {
        let (key, detail) = (ticket.address.key, ticket.address.detail());
        let (at_hand, number) = (self.looked_at.take(), self.index.page_of(key));
        let turn = self.index.edit_from(at_hand, number, |page, _| {
            if page.signature(ticket.address) != ticket.signature {
                return Turn::LookAgain;
            }
            page.drop_lapsed_marks(now);
            if let Some(pass) = page.mark(MarkKind::Pass, key, ticket.address.partition ^ class) {
                return Turn::Pass { until: pass.value };
            }
            if page.mark(MarkKind::Claim, key, detail).is_none() {
                let claim = Claim(Mark::new(MarkKind::Claim, key, detail, until));
                return if page.try_mark(MarkKind::Claim, key, detail, until) {
                    Turn::Lead(claim)
                } else {
                    Turn::Alone
                };
            }
            let is_known = page
                .mark(MarkKind::Waiter, key, queue)
                .is_some_and(|mark| mark.value >= until);
            // Lapsing late saves the next waiters of this worker a write.
            let lapses = until + (until - now.min(until));
            if is_known || page.try_mark(MarkKind::Waiter, key, queue, lapses) {
                Turn::Wait
            } else {
                Turn::Alone
            }
        });
        turn.unwrap_or(Turn::Alone)
    }

    /// Makes a claim last until `until`, unless it has lapsed and another has taken its place.
    pub(crate) fn renew(&mut self, claim: Claim, until: Millis) -> Option<Claim> {
        let Claim(Mark { key, detail, .. }) = claim;
        let renewed = Mark::new(MarkKind::Claim, key, detail, until);
        let outcome = self.index.edit(self.index.page_of(key), |page| {
            let mark = page.marks.iter_mut().find(|mark| **mark == claim.0)?;
            *mark = renewed;
            Some(Claim(renewed))
        });
        outcome.unwrap_or(Some(claim))
    }

    /// Whether [`Store::give_up`] has lately been told of this class.
    pub(crate) fn passes(&self, ticket: &Ticket, class: u32, now: Millis) -> bool {
        let Address { key, partition, .. } = ticket.address;
        let page = self.index.page(self.index.page_of(key));
        let mark = page.mark(MarkKind::Pass, key, partition ^ class);
        mark.is_some_and(|mark| now < mark.value)
    }

    /// Ends a fetch that stored nothing, and gives the queues to wake. With a `pass` class, later
    /// requests of that class do not wait for each other.
    pub fn give_up(
        &mut self,
        ticket: &Ticket,
        claim: Option<Claim>,
        pass: Option<u32>,
        now: Millis,
    ) -> Vec<Queue> {
        let key = ticket.address.key;
        let waiting = self.index.edit(self.index.page_of(key), |page| {
            if let Some(class) = pass {
                page.force_mark(
                    MarkKind::Pass,
                    key,
                    ticket.address.partition ^ class,
                    now + PASS_TIME,
                );
            }
            end_claim(page, key, claim)
        });
        waiting.unwrap_or_default()
    }
}

impl Claim {
    pub(crate) fn lapses(self) -> Millis {
        self.0.value
    }
}

impl Turn {
    /// Whether one more response that cannot be stored would tell nothing new.
    pub fn is_known_to_pass(self, now: Millis) -> bool {
        matches!(self, Self::Pass { until } if until > now + PASS_TIME / 2)
    }

    pub fn claim(self) -> Option<Claim> {
        match self {
            Self::Lead(claim) => Some(claim),
            _ => None,
        }
    }
}

/// Every waiter on the key is woken, and those who need another variant wait again.
pub(super) fn end_claim(page: &mut Page, key: u64, claim: Option<Claim>) -> Vec<Queue> {
    page.marks.retain(|&mark| Some(Claim(mark)) != claim);
    let waiters = page
        .marks
        .extract_if(.., |mark| mark.is(MarkKind::Waiter, key));
    waiters.map(|mark| mark.detail).collect()
}
