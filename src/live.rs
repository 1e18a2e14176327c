//! The server and a device on radios, through SoapySDR. Both take the path of a radio set-up, or a ready one's name.

pub use crate::graph::follow::{Deliveries, Delivery, Device};
pub use crate::graph::serve::Server;
pub use crate::radio::Fate;
pub use crate::scheme::row_order::RowOrder;
