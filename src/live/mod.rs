//! The server and a device on radios, through SoapySDR. Both take the path of a radio set-up, or a ready one's name.

mod beacon_sink;
pub(crate) mod beacons;
mod follow;
mod pacer;
mod rows;
mod serve;

pub use self::follow::{Deliveries, Delivery, Device};
pub use self::serve::Server;
pub use crate::radio::Fate;
pub use crate::scheme::row_order::RowOrder;
