//! Where a miss is answered from. Each source is offered the miss in turn, until one takes it.

mod call;
mod disk;
mod mirror;
mod neighbour;
mod origin;
mod peer;

mod source;
mod summaries;

pub use self::source::{OnReply, OnResponse, Progress, Source};
use crate::proxy::Host;

pub fn all<H: Host + 'static>() -> Vec<Box<dyn Source<H>>> {
    vec![
        Box::new(disk::Disk),
        Box::new(peer::Peer::default()),
        Box::new(neighbour::Neighbours::default()),
        Box::new(mirror::Mirror),
        Box::new(call::Call::default()),
        Box::new(origin::Origin),
    ]
}
