//! One root's part in the [roster](super::roster): it signs, and tells its filter what it finds.

use std::cell::{Cell, RefCell};
use std::hash::BuildHasher;

use rustc_hash::FxBuildHasher;

use super::passage::monotonic;
use super::roster::{self, Member};
use super::shared::Shared;
use super::{abi, stream};
use crate::config::Role;
use crate::proxy::Filter;
use crate::store::{Contention, SharedData};

thread_local! {
    /// The roots of this VM, which fail together.
    static MEMBERS: RefCell<Vec<(Shared, u64)>> = RefCell::default();
}

pub fn report_failure() {
    MEMBERS.with(|members| {
        for (roster, id) in members
            .try_borrow()
            .iter()
            .flat_map(|members| members.iter())
        {
            roster::note_panic(roster, *id);
        }
    });
}

pub struct Watch {
    roster: Shared,
    store: Shared,
    /// The store's record of how many lapses have been made good.
    settled: &'static str,
    member: Cell<Member>,
    failed: Cell<usize>,
}

impl Watch {
    /// It first signs at a tick or a request, since Envoy also configures a root only to try the settings.
    pub fn new(roster: Shared, store: Shared, role: Role, settings: &[u8]) -> Self {
        let member = Member {
            id: abi::random(),
            plugin: FxBuildHasher.hash_one((stream::property(&["plugin_name"]), settings)),
            started: monotonic(),
            has_served: false,
        };
        roster::note_absence(&roster, member.started);
        MEMBERS.with_borrow_mut(|members| members.push((roster, member.id)));
        Self {
            roster,
            store,
            settled: match role {
                Role::Cache => "lapses doubted",
                Role::Origin => "lapses revoked",
            },
            member: Cell::new(member),
            failed: Cell::new(0),
        }
    }

    pub fn on_request(&self, filter: &mut dyn Filter) {
        if !self.member.get().has_served {
            self.member.set(Member {
                has_served: true,
                ..self.member.get()
            });
            self.on_tick(filter);
        }
    }

    pub fn on_tick(&self, filter: &mut dyn Filter) {
        if let Err(error) = self.check(filter) {
            log::debug!("the check on other workers is put off: {error}");
        }
    }

    fn check(&self, filter: &mut dyn Filter) -> Result<(), Contention> {
        let found = roster::sign(&self.roster, self.member.get(), monotonic())?;
        // This comes first, so that a filter which has been halted starts again with nothing stale.
        if self.store.record(self.settled).unwrap_or(0) < found.lapses {
            filter.on_missed_writes()?;
            let settle = |settled: &mut u64| *settled = found.lapses.max(*settled);
            self.store
                .update_record(self.settled, u64::default, settle)?;
        }
        if self.failed.replace(found.failed) < found.failed {
            log::error!(
                "the filter has failed or stalled on another worker, where writes may pass unseen; \
                 nothing is served from the cache or leased until it runs there again"
            );
        }
        filter.on_failed_workers(found.failed);
        filter.set_spare(found.is_spare);
        Ok(())
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let id = self.member.get().id;
        MEMBERS.with_borrow_mut(|members| members.retain(|&(_, other)| other != id));
        roster::leave(&self.roster, id, monotonic());
    }
}
