//! The one way into the store (RFC 9111 sections 3 and 4.3.4).
//!
//! [`judge`] makes a head of a response, and a body joins it in a [`Pending`]. [`store`] enters that.
//! What came by a route goes through [`store_routed`] instead, once its stream has ended.

mod capture;
mod forwarded;
mod judge;
mod store;
mod update;
mod users;

pub use self::capture::{Capture, Pending};
pub use self::forwarded::{check_watched, store_routed};
pub use self::judge::judge;
pub use self::store::{refuse, store};
pub use self::update::{Update, freshen, freshen_now};
pub use self::users::expect_late_user;
