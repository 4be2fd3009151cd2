//! Where a miss is answered from. Each source is offered the miss in turn, until one takes it.

mod source;
mod summaries;

pub use self::source::{OnReply, OnResponse, Progress, Source};
use crate::proxy::Host;

/// Declares each source's file, and gives the sources in this order.
macro_rules! sources {
    ($($file:ident::$source:ident,)*) => {
        $(mod $file;)*

        pub fn all<H: Host + 'static>() -> Vec<Box<dyn Source<H>>> {
            vec![$(Box::new(<$file::$source>::default()),)*]
        }
    };
}

sources! {
    disk::Disk,
    peer::Peer,
    neighbour::Neighbours,
    mirror::Mirror,
    call::Call,
    origin::Origin,
}
