//! The queue on which one filter is woken.

use super::host::Host;
use crate::store::Queue;

/// What a filter wakes itself with.
const NO_KEY: u64 = 0;

/// Envoy starts many filters that never get a request, so the queue is opened only when it is needed.
pub struct Inbox<H: Host> {
    host: H,
    given: Queue,
    opened: Option<Queue>,
}

impl<H: Host> Inbox<H> {
    pub fn new(host: H, given: Queue) -> Self {
        Self {
            host,
            given,
            opened: None,
        }
    }

    pub fn queue(&mut self) -> Queue {
        if self.opened.is_none() {
            self.opened = self.host.open_queue();
        }
        self.opened.unwrap_or(self.given)
    }

    /// Asks for another event, in which more than [`Host::MAX_RESUMED`] streams can go on.
    pub fn wake_self(&mut self) {
        let queue = self.queue();
        self.host.wake(queue, NO_KEY);
    }
}

impl<H: Host> Drop for Inbox<H> {
    fn drop(&mut self) {
        if let Some(queue) = self.opened {
            self.host.close_queue(queue);
        }
    }
}
